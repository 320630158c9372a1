// The SQL pane: runs a query, lists its rows, and draws their geometry on the map.

import { themed } from "./paint.js";
import { byId, counted, element } from "./text.js";

const LISTED_ROWS = 200;

const isSpatial = ({ type }) => type === "geometry" || type === "geography";

/** A GeoJSON geometry as `{ paths, isArea }` for each of its parts. A point is a path of one position. */
function parts({ type, coordinates, geometries }) {
  if (geometries) return geometries.flatMap(parts);
  if (type.startsWith("Multi")) return coordinates.flatMap((own) => parts({ type: type.slice("Multi".length), coordinates: own }));
  const paths = { Point: [[coordinates]], LineString: [coordinates], Polygon: coordinates }[type];
  return coordinates.length ? [{ paths, isArea: type === "Polygon" }] : [];
}

function cell(value, column) {
  if (value === null) return element("td", "quiet", "null");
  return element("td", "", isSpatial(column) ? value.type : typeof value === "object" ? JSON.stringify(value) : String(value));
}

export class SqlPane {
  /** `hooks` has collection(), which names the one that is shown, and onAnswer(box), with no box if nothing is drawn. */
  constructor(hooks) {
    Object.assign(this, { hooks, parts: [] });
    byId("sql-toggle").onclick = () => this.toggle(byId("sql").hidden);
    byId("sql").onsubmit = (event) => {
      event.preventDefault();
      this.run();
    };
    byId("sql-text").onkeydown = ({ key, ctrlKey, metaKey }) => {
      if (key === "Enter" && (ctrlKey || metaKey)) this.run();
    };
  }

  toggle(isOpen) {
    [byId("sql").hidden, byId("sql-toggle").ariaPressed] = [!isOpen, isOpen];
    byId("sql-text").value ||= `SELECT * FROM "${this.hooks.collection().replaceAll('"', '""')}" LIMIT 100`;
    if (isOpen) byId("sql-text").focus();
    else this.clear();
  }

  /** Also cancels a query that is running. */
  clear(status = "", className = "quiet") {
    this.running?.abort();
    this.parts = [];
    Object.assign(byId("sql-status"), { textContent: status, className });
    byId("sql-rows").replaceChildren();
    this.hooks.onAnswer(null);
  }

  async run() {
    this.clear("Running…");
    const [{ signal }, began] = [(this.running = new AbortController()), performance.now()];
    const parameters = new URLSearchParams({ sql: byId("sql-text").value, collection: this.hooks.collection() });
    try {
      // A URL that was opened with a token in it cannot be the base of a request.
      const response = await fetch(new URL(`console/sql?${parameters}`, location.origin + location.pathname), { signal });
      const answer = await response.json();
      if (!response.ok) throw new Error(answer.description);
      this.show(answer, Math.round(performance.now() - began));
    } catch (error) {
      if (!signal.aborted) this.clear(error.message, "bad");
    }
  }

  show({ columns, rows, whole }, ms) {
    const listed = rows.slice(0, LISTED_ROWS).map((row) => element("tr", "", ...row.map((value, at) => cell(value, columns[at]))));
    byId("sql-rows").replaceChildren(element("tr", "", ...columns.map(({ name }) => element("th", "", name))), ...listed);
    const rest = rows.length > LISTED_ROWS ? `, of which ${LISTED_ROWS} are listed` : "";
    byId("sql-status").textContent = `${whole ? "" : "The first "}${counted(rows.length, "row")} in ${ms} ms${rest}`;
    this.parts = rows.flatMap((row) => row.filter((value, at) => value && isSpatial(columns[at]))).flatMap(parts);
    const grown = ({ west, south, east, north }, [x, y]) => ({ west: Math.min(west, x), south: Math.min(south, y), east: Math.max(east, x), north: Math.max(north, y) });
    const box = this.parts.flatMap(({ paths }) => paths.flat()).reduce(grown, { west: Infinity, south: Infinity, east: -Infinity, north: -Infinity });
    this.hooks.onAnswer(this.parts.length ? box : null);
  }

  /** `toScreen(place)` gives its pixel. */
  draw(pen, toScreen) {
    Object.assign(pen, { strokeStyle: themed("--ink"), fillStyle: themed("--ink"), lineWidth: 1.5 });
    for (const { paths, isArea } of this.parts) {
      const [shape, isPoint] = [new Path2D(), paths[0].length === 1];
      if (isPoint) shape.arc(...toScreen(paths[0][0]), 3.5, 0, 2 * Math.PI);
      else paths.forEach((path) => path.forEach((place, at) => shape[at ? "lineTo" : "moveTo"](...toScreen(place))));
      pen.globalAlpha = isPoint ? 1 : 0.2;
      if (isArea || isPoint) pen.fill(shape, "evenodd");
      pen.globalAlpha = 1;
      pen.stroke(shape);
    }
  }
}
