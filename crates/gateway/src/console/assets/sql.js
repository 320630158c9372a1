// The SQL pane: runs a query, lists its rows, and draws their geometry on the map.

import { getJson } from "./request.js";
import { boxAround, drawParts, parts } from "./shapes.js";
import { byId, cell, counted, element } from "./text.js";

const LISTED_ROWS = 200;

const isSpatial = ({ type }) => type === "geometry" || type === "geography";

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
    try {
      const answer = await getJson("sql", { sql: byId("sql-text").value, collection: this.hooks.collection() }, signal);
      this.show(answer, Math.round(performance.now() - began));
    } catch (error) {
      if (!signal.aborted) this.clear(error.message, "bad");
    }
  }

  show({ columns, rows, whole }, ms) {
    const listed = rows.slice(0, LISTED_ROWS).map((row) => element("tr", "", ...row.map((value, at) => cell(value && isSpatial(columns[at]) ? value.type : value))));
    byId("sql-rows").replaceChildren(element("tr", "", ...columns.map(({ name }) => element("th", "", name))), ...listed);
    const rest = rows.length > LISTED_ROWS ? `, of which ${LISTED_ROWS} are listed` : "";
    byId("sql-status").textContent = `${whole ? "" : "The first "}${counted(rows.length, "row")} in ${ms} ms${rest}`;
    this.parts = rows.flatMap((row) => row.filter((value, at) => value && isSpatial(columns[at]))).flatMap(parts);
    this.hooks.onAnswer(boxAround(this.parts));
  }

  draw(pen, toScreen) {
    drawParts(this.parts, pen, toScreen);
  }
}
