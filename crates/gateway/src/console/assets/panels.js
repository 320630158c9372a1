// Everything beside the map. Each function redraws one part from the state.

import { css, nodeColour } from "./paint.js";
import { address } from "./request.js";
import { ago, byId, counted, element, figure, size } from "./text.js";

const SHOWN_MOVES = 40;

export const colourOf = (status, name) => nodeColour(status.nodes.findIndex((node) => node.name === name));

function label(status, name) {
  const swatch = element("i", "");
  swatch.style.background = css(colourOf(status, name));
  return Object.assign(element("span", "name", swatch, name), { title: name });
}

function bar(status, name, share, className = "") {
  const filled = element("b", "");
  Object.assign(filled.style, { width: `${100 * share}%`, background: css(colourOf(status, name)) });
  return element("div", `track ${className}`, filled);
}

export function header({ status, collection }) {
  const [picker, names] = [byId("collection"), status.collections.map(({ name }) => name)];
  if (JSON.stringify([...picker.options].map(({ value }) => value)) !== JSON.stringify(names)) {
    picker.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  Object.assign(picker, { hidden: !collection, value: collection?.name });
  const { features, bytes, partitions, replicas, crs } = collection ?? {};
  const facts = collection ? [counted(features, "feature"), size(bytes), counted(partitions, "partition"), counted(replicas, "replica"), crs.name] : [];
  byId("summary").textContent = facts.join(" · ");
  const down = status.nodes.filter(({ state }) => state === "down").length;
  const [, text, tone] = [
    [down, `${counted(down, "node")} down`, "bad"],
    [!status.balancer.settled, "Balancing", "warn"],
    [!status.balancer.enabled, "Balancer off", "quiet"],
    [true, "Settled", "good"],
  ].find(([applies]) => applies);
  Object.assign(byId("balancer"), { textContent: text, className: `pill ${tone}` });
  byId("notes").replaceChildren(...status.notes.map((note) => element("li", "", note)));
}

/** `postgres` is where the node listens, whose host the visitor may know by another name. */
export function addresses({ collection, postgres }) {
  const base = address(".").href.replace(/\/\?$/, "");
  const listed = [
    ["QGIS", base, "Add it as a WFS / OGC API - Features connection"],
    ["Tiles", collection && `${base}/collections/${encodeURIComponent(collection.name)}/tiles/{z}/{x}/{y}`, "Vector tiles, for web maps"],
    ["psql", postgres && `psql -h ${location.hostname.replace(/[[\]]/g, "")} -p ${postgres.split(":").at(-1)}`, "Any token is the password"],
  ].filter(([, value]) => value);
  if (byId("addresses").dataset.listed === JSON.stringify(listed)) return;
  byId("addresses").dataset.listed = JSON.stringify(listed);
  const rows = listed.map(([name, value, title]) => {
    const [input, button] = [Object.assign(element("input", ""), { value, readOnly: true, ariaLabel: name }), element("button", "", "Copy")];
    button.onclick = () => {
      input.select();
      // A page that is served without TLS has no clipboard, unless it is on this machine.
      navigator.clipboard?.writeText(value) ?? document.execCommand("copy");
    };
    return Object.assign(element("div", "address", element("small", "", name), input, button), { title });
  });
  byId("addresses").replaceChildren(...rows);
}

export function nodes({ status }) {
  const { threshold } = status.balancer;
  const ratio = (node) => (node.fair_bytes ? node.bytes / node.fair_bytes : 0);
  const scale = Math.max(1 + 2 * threshold, ...status.nodes.map(ratio));
  const hottest = Math.max(1, ...status.nodes.map((node) => node.read_bytes_per_second));
  const rows = status.nodes.map((node) => {
    const [volume, band] = [bar(status, node.name, ratio(node) / scale), element("u", "")];
    const [low, high] = [Math.max(0, 1 - threshold), 1 + threshold].map((edge) => (100 * edge) / scale);
    Object.assign(band.style, { left: `${low}%`, width: `${high - low}%` });
    volume.prepend(band);
    const off = Math.round(100 * (ratio(node) - 1));
    const gap = element("small", Math.abs(ratio(node) - 1) < threshold ? "" : "warn", node.fair_bytes ? ` ${off < 0 ? "−" : "+"}${Math.abs(off)}%` : "");
    const health = node.disk_full ? "disk full" : node.damaged_partitions ? "damaged" : node.state;
    const row = element(
      "div", "row node", label(status, node.name), volume, element("span", "", size(node.bytes), gap),
      element("small", { up: "good", draining: "warn", drained: "" }[health] ?? "bad", health),
      bar(status, node.name, node.read_bytes_per_second / hottest, "thin"), element("small", "", `${size(node.read_bytes_per_second)}/s read`),
    );
    row.title = [node.address, node.zone, node.release, counted(node.partitions, "partition")].filter(Boolean).join(" · ");
    return row;
  });
  byId("nodes").replaceChildren(...rows);
  byId("band").textContent = `volume against fair share ± λ, and heat`;
  const reached = status.coordinators.filter(({ state }) => state !== "unreachable").length;
  byId("coordinators").textContent = `${reached} of ${counted(status.coordinators.length, "coordinator")} up`;
  byId("coordinators").classList.toggle("bad", reached < status.coordinators.length);
}

/** `samples` are times and skews, oldest first. */
export function skew({ status, collection }, samples) {
  const { threshold } = status.balancer;
  byId("skew").textContent = collection ? `${collection.skew.toFixed(3)} now; moves start at λ = ${threshold}` : "";
  const now = Date.now();
  const span = Math.max(20_000, now - (samples[0]?.[0] ?? now));
  const top = Math.max(2 * threshold, ...samples.map(([, value]) => value));
  const x = (time) => (338 - (308 * Math.max(0, now - time)) / span).toFixed(1);
  const y = (value) => (80 - (74 * value) / top).toFixed(1);
  byId("chart").replaceChildren(
    figure("rect", { class: "band", x: 30, y: y(threshold), width: 308, height: 80 - y(threshold) }),
    figure("text", { x: 25, y: 11, "text-anchor": "end" }, top.toFixed(2)),
    figure("text", { x: 25, y: 3 + Number(y(threshold)), "text-anchor": "end" }, "λ"),
    figure("text", { x: 30, y: 94 }, ago(span)),
    figure("text", { x: 338, y: 94, "text-anchor": "end" }, "now"),
    figure("polyline", { class: "line", points: samples.map(([time, value]) => `${x(time)},${y(value)}`).join(" ") }),
  );
}

export function moves({ status, collection, partitions }, steps) {
  const row = (id, from, to, bytes, when) => {
    const route = element("span", "route", from ? label(status, from) : "copy", "→", label(status, to));
    return element("div", "move", element("small", "", `#${id}`), route, element("small", "", size(bytes)), when);
  };
  const done = steps.filter((step) => step.collection === collection?.name && ["move", "copy"].includes(step.action));
  // The history is read after the partitions, so it may have a move that they show as under way.
  const hasEnded = (own) => done.slice(-SHOWN_MOVES).some((step) => step.partition === own.id && step.to === own.receiver);
  const active = partitions.filter((own) => own.receiver && !hasEnded(own));
  const rows = [
    ...active.map((own) => row(own.id, own.nodes[0], own.receiver, own.bytes, element("small", "warn", "moving"))),
    ...done.slice(-SHOWN_MOVES).reverse().map((step) => {
      const when = element("small", "", ago(Date.now() - step.time_ms));
      return Object.assign(row(step.partition, step.from, step.to, step.bytes, when), { title: `for ${step.reason}` });
    }),
  ];
  byId("moves").replaceChildren(...(rows.length ? rows : [element("small", "", "None yet. Start another node to see some.")]));
  byId("moved").textContent = `${status.moves.done} in the cluster, ${size(status.moves.bytes)}`;
}

export function card(title, close, ...content) {
  const button = Object.assign(element("button", "", "×"), { onclick: close, ariaLabel: "Close" });
  byId("card").replaceChildren(element("h2", "", title, button), ...content);
  byId("card").hidden = false;
}

export function partitionCard({ status, collection }, partition, close) {
  const line = (name, role) => element("p", "", label(status, name), element("small", "", ` ${role}`));
  card(
    `Partition ${partition.id}`, close,
    element("p", "", `${counted(partition.features, "feature")} · ${size(partition.bytes)} · ${size(partition.read_bytes_per_second)}/s read`),
    ...partition.nodes.map((name, at) => line(name, at ? "follower" : "primary")),
    ...partition.behind_nodes.map((name) => line(name, "behind")),
    ...(partition.receiver ? [line(partition.receiver, "receiving")] : []),
    element("p", "quiet", `Fields: ${collection.fields.map(({ name }) => name).join(", ") || "none"}`),
  );
}

export function windowCard({ status }, answer, close) {
  const total = answer.nodes.reduce((sum, node) => sum + node.features, 0);
  const most = Math.max(1, ...answer.nodes.map((node) => node.features));
  const rows = answer.nodes.map(({ name, features, bytes }) =>
    element("div", "row", label(status, name), bar(status, name, features / most), element("small", "", `${features.toLocaleString("en")} · ${size(bytes)}`)),
  );
  const asked = `${answer.nodes.length} of ${counted(status.nodes.length, "node")} answered`;
  const time = answer.whole ? `in ${answer.ms.toFixed(1)} ms` : `until reading stopped, after ${(answer.ms / 1000).toFixed(0)} s`;
  card(`${counted(total, "feature")} in the window`, close, ...rows, element("p", "quiet", `${asked} ${time}`));
}
