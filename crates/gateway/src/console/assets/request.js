// Requests to the node that served the page.

/** A URL that was opened with a token in it cannot be the base of a request, so the base is made afresh. */
export const address = (path, parameters = {}) => new URL(`${path}?${new URLSearchParams(parameters)}`, location.origin + location.pathname);

/** Throws the node's own words if it refuses. */
export async function get(name, parameters, signal) {
  const response = await fetch(address(`console/${name}`, parameters), { signal });
  if (!response.ok) throw new Error((await response.json()).description);
  return response;
}

/** An integer too large for a number is kept as its digits. */
export async function getJson(name, parameters, signal) {
  const isRounded = (value, source) => typeof value === "number" && !Number.isSafeInteger(value) && /^-?\d+$/.test(source);
  const text = await (await get(name, parameters, signal)).text();
  return JSON.parse(text, /\d{16}/.test(text) ? (_, value, { source } = {}) => (isRounded(value, source) ? source : value) : undefined);
}
