// Elements and words. Text is only ever appended as text, so a name cannot become markup.

export const byId = (id) => document.getElementById(id);

/** @param {string} tag @param {string} className @param {...(Node|string)} children */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @param {string} tag @param {Record<string, string|number>} attributes @param {string} text */
export function figure(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(text);
  return made;
}

/** A value of JSON as a table's cell. */
export function cell(value) {
  return element("td", value === null ? "quiet" : "", typeof value === "object" ? JSON.stringify(value) : String(value));
}

/** @param {number} count @param {string} noun */
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} ms */
export function ago(ms) {
  const seconds = Math.max(0, Math.round(ms / 1000));
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, own]) => seconds >= 2 * own) ?? ["s", 1];
  return `${Math.round(seconds / length)} ${unit} ago`;
}
