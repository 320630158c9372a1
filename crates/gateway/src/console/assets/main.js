// Asks for the cluster's state every second, and keeps the map and the panels in step with it.

import { Backdrop } from "./backdrop.js";
import { FeaturePane } from "./features.js";
import { LiveLayer } from "./live.js";
import { FeatureMap } from "./map.js";
import { heatColour } from "./paint.js";
import * as panels from "./panels.js";
import { getJson } from "./request.js";
import { SqlPane } from "./sql.js";
import { byId } from "./text.js";

const POLL_MS = 1000;
const MEMORY_MS = 15 * 60 * 1000;
/** While features are being written, the picture is drawn again no more often than this. */
const REDRAW_MS = 5000;

let wanted = new URLSearchParams(location.search).get("collection") ?? "";
let [state, steps, samples, showsPartitions, showsHeat] = [null, [], [], false, false];
/** What the picture, and its colours, were made from. */
let [drawn, coloured] = [{}, ""];

/** Gives nothing if the request fails, and says why on the page. */
async function ask(path, parameters) {
  try {
    return await getJson(path, parameters);
  } catch (error) {
    say(`Cannot read the cluster: ${error.message}`);
    drawn = { name: drawn.name };
    return null;
  }
}

function say(text) {
  Object.assign(byId("message"), { textContent: text, hidden: !text });
}

function closeCard() {
  [map.picked, map.box, features.picked, byId("card").hidden] = [null, null, [], true];
  map.show();
}

function setDrawing(drawing) {
  byId("draw").ariaPressed = map.drawing = drawing;
  byId("map").classList.toggle("drawing", drawing);
}

const live = new LiveLayer((count) => {
  byId("live").textContent = count ? `Live: ${count.toLocaleString("en")}` : "Live";
  map.show();
});

function followChanges() {
  const keepsChanges = Boolean(state?.collection?.retention?.keep_changes_seconds);
  byId("live").hidden = !keepsChanges;
  live.follow(keepsChanges && byId("live").ariaPressed === "true" && !document.hidden ? state.collection.name : null);
}

const sql = new SqlPane({
  collection: () => state?.collection?.name ?? "",
  onAnswer(box) {
    if (box && state?.collection) map.fit(box, state.collection.crs.lon_lat);
    else map.show();
  },
});

const features = new FeaturePane({
  collection: () => state.collection,
  view: () => map.view(),
  onFilter(box) {
    if (box) map.fit(box, state.collection.crs.lon_lat);
    map.zoom(box ? 0.6 : 1);
  },
  onShow: (box) => (box ? map.reveal(box) : map.show()),
  onClose: closeCard,
});

const backdrop = new Backdrop(() => map.show());

function partitionColours(id) {
  const partition = state.byId.get(id);
  if (showsHeat) return [heatColour((partition?.read_bytes_per_second ?? 0) / state.hottest)];
  return [partition?.nodes[0], partition?.receiver].map((name, at) => (name || !at) && panels.colourOf(state.status, name));
}

const map = new FeatureMap(byId("map"), {
  drawUnder: (toScreen) => backdrop.draw(toScreen),
  drawOver: (pen, toScreen) => [live, sql, features].forEach((layer) => layer.draw(pen, toScreen)),
  async fetchPicture(bbox, columns, rows) {
    const parameters = features.parameters({ columns, rows, width: byId("map").clientWidth });
    features.list();
    const [picture, beneath] = await Promise.all([ask("picture", parameters), ask("backdrop", parameters)]);
    if (beneath) backdrop.set(beneath, bbox[2] - bbox[0]);
    return picture;
  },
  colours: () => (showsPartitions ? partitionColours : null),
  onPick(box, partition) {
    closeCard();
    if (showsPartitions) map.picked = partition;
    else features.pick(box);
    showPicked();
    map.show();
  },
  async onWindow(box) {
    map.picked = null;
    setDrawing(false);
    const answer = await ask("window", features.parameters({ bbox: box }));
    if (answer && map.box === box) panels.windowCard(state, answer, closeCard);
  },
});

function showPicked() {
  if (state.byId.has(map.picked)) panels.partitionCard(state, state.byId.get(map.picked), closeCard);
  else if (map.picked !== null) closeCard();
}

function fit() {
  if (state?.collection?.extent) map.fit(state.collection.extent, state.collection.crs.lon_lat);
}

function followMap({ collection, partitions }) {
  const shape = { name: collection?.name, ids: partitions.map(({ id }) => id).join(), bytes: collection?.bytes, at: Date.now() };
  if (shape.name !== drawn.name) {
    closeCard();
    map.clear();
    sql.clear();
    features.reset();
    samples = steps.filter((step) => step.collection === shape.name).map((step) => [step.time_ms, step.skew]);
  }
  const isOld = shape.ids !== drawn.ids || (shape.bytes !== drawn.bytes && shape.at > drawn.at + REDRAW_MS);
  if (!map.centre || (isOld && !map.loading)) {
    drawn = shape;
    if (map.centre) map.load();
    else fit();
  }
  const colours = JSON.stringify(partitions.map((own) => [own.nodes[0], own.receiver, showsHeat && own.read_bytes_per_second]));
  // A picture of partitions that have since been split would go grey until the next one comes.
  if (showsPartitions && colours !== coloured && !isOld) map.repaint();
  coloured = colours;
}

async function refresh() {
  const asked = wanted;
  const fresh = await ask("state", { collection: asked, after: steps.at(-1)?.number ?? 0 });
  if (!fresh || asked !== wanted) return;
  const { status, partitions, postgres } = fresh;
  const collection = status.collections.find(({ name }) => name === fresh.collection);
  const hottest = partitions.reduce((most, own) => Math.max(most, own.read_bytes_per_second), 1);
  state = { status, collection, partitions, postgres, hottest, byId: new Map(partitions.map((own) => [own.id, own])) };
  steps = [...steps, ...fresh.steps.filter(({ number }) => number > (steps.at(-1)?.number ?? 0))].slice(-2000);
  say(!collection ? "There is no collection yet. Load one with: meander load NAME FILE" : collection.extent ? "" : "This collection has no geometry yet.");
  followMap(state);
  followChanges();
  samples = [...samples, [Date.now(), collection?.skew ?? 0]].filter(([time]) => time > Date.now() - MEMORY_MS);
  panels.header(state);
  panels.addresses(state);
  panels.nodes(state);
  panels.skew(state, samples);
  panels.moves(state, steps);
  showPicked();
}

function setTheme(dark) {
  document.documentElement.dataset.theme = dark ? "dark" : "light";
  map.repaint();
}

const system = matchMedia("(prefers-color-scheme: dark)");
system.onchange = () => setTheme(system.matches);
setTheme(system.matches);
byId("theme").onclick = () => setTheme(document.documentElement.dataset.theme !== "dark");
byId("draw").onclick = () => setDrawing(!map.drawing);
byId("fit").onclick = fit;
byId("live").onclick = () => {
  byId("live").ariaPressed = byId("live").ariaPressed !== "true";
  followChanges();
};
document.onvisibilitychange = followChanges;
byId("in").onclick = () => map.zoom(2);
byId("out").onclick = () => map.zoom(0.5);
byId("map").addEventListener("pointermove", ({ offsetX, offsetY }) => {
  if (!map.centre) return;
  const digits = Math.min(12, Math.max(0, Math.ceil(-Math.log10(map.unit))));
  const [x, y] = map.toWorld(offsetX, offsetY).map((own) => own.toFixed(digits));
  byId("coordinates").textContent = state.collection.crs.lon_lat ? `lon ${x}, lat ${y}` : `x ${x}, y ${y}`;
});
byId("partitions").onclick = () => {
  byId("partitions").ariaPressed = showsPartitions = !showsPartitions;
  byId("heat").hidden = byId("draw").hidden = !showsPartitions;
  setDrawing(false);
  closeCard();
  map.load();
};
byId("heat").onclick = () => {
  byId("heat").ariaPressed = showsHeat = !showsHeat;
  map.repaint();
};
byId("collection").onchange = ({ target }) => {
  wanted = target.value;
  history.replaceState(null, "", `?${new URLSearchParams({ collection: wanted })}`);
  refresh();
};

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
