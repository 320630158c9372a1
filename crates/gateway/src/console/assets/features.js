// The filter, the table of the features in view, their download, and the feature that was clicked.

import { card } from "./panels.js";
import { get, getJson } from "./request.js";
import { boxAround, drawParts, parts } from "./shapes.js";
import { byId, cell, counted, element } from "./text.js";

export class FeaturePane {
  /** `hooks` has collection(), view(), onFilter(box) and onShow(box), with no box if the map is to stay, and onClose(). */
  constructor(hooks) {
    Object.assign(this, { hooks, filter: "", picked: [], asked: 0 });
    byId("filter").onsubmit = (event) => {
      event.preventDefault();
      this.setFilter(byId("filter-text").value);
    };
    byId("filter-text").oninput = ({ target }) => target.value || this.setFilter("");
    byId("table-toggle").onclick = () => this.toggle(byId("table").hidden);
    byId("download").onclick = () => this.download();
  }

  parameters(more) {
    return { collection: this.hooks.collection().name, bbox: this.hooks.view(), filter: this.filter, ...more };
  }

  reset() {
    this.filter = byId("filter-text").value = byId("filter-error").textContent = "";
  }

  /** The map goes to the matches if they are few. A filter that is refused leaves the last one in force. */
  async setFilter(filter) {
    try {
      const { matched, features } = await getJson("features", { collection: this.hooks.collection().name, filter });
      [this.filter, byId("filter-error").textContent] = [filter, ""];
      if (filter) this.toggle(true);
      const shapes = features.flatMap(({ geometry }) => (geometry ? parts(geometry) : []));
      this.hooks.onFilter(filter && matched === features.length ? boxAround(shapes) : null);
    } catch (error) {
      byId("filter-error").textContent = error.message;
    }
  }

  toggle(isOpen) {
    [byId("table").hidden, byId("table-toggle").ariaPressed] = [!isOpen, isOpen];
  }

  say(textContent, className = "quiet") {
    Object.assign(byId("table-status"), { textContent, className });
  }

  async list() {
    if (byId("table").hidden) return;
    const turn = ++this.asked;
    const answer = await getJson("features", this.parameters()).catch((error) => this.say(error.message, "bad"));
    if (!answer || turn !== this.asked) return;
    const [{ matched, features }, names] = [answer, this.hooks.collection().fields.map(({ name }) => name)];
    const rows = features.map((feature) => {
      const row = element("tr", "", cell(feature.id), ...names.map((name) => cell(feature.properties[name] ?? null)));
      const onclick = () => this.show(feature, true);
      return Object.assign(row, { tabIndex: 0, onclick, onkeydown: ({ key }) => key === "Enter" && onclick() });
    });
    byId("table-rows").replaceChildren(element("tr", "", ...["id", ...names].map((name) => element("th", "", name))), ...rows);
    this.say(`${counted(matched, "feature")} in view${matched > rows.length ? `, of which ${rows.length} are listed` : ""}`);
  }

  async download() {
    const { value: format, dataset } = byId("format").selectedOptions[0];
    byId("download").disabled = true;
    try {
      const href = URL.createObjectURL(await (await get("download", this.parameters({ format }))).blob());
      Object.assign(element("a", ""), { href, download: `${this.hooks.collection().name}.${dataset.extension ?? format}` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    } catch (error) {
      this.say(error.message, "bad");
    }
    byId("download").disabled = false;
  }

  /** Shows the feature nearest to the middle of a small box, if one meets it. */
  async pick(bbox) {
    const answer = await getJson("features", this.parameters({ bbox, nearest: 1 })).catch(() => null);
    if (answer?.features.length) this.show(answer.features[0], false);
  }

  show({ id, properties, geometry }, movesMap) {
    this.hooks.onClose();
    const rows = Object.entries(properties).filter(([, value]) => value !== null);
    const listed = rows.map(([name, value]) => element("tr", "", element("th", "", name), cell(value)));
    card(`Feature ${id}`, this.hooks.onClose, element("table", "", ...listed));
    this.picked = geometry ? parts(geometry) : [];
    this.hooks.onShow(movesMap ? boxAround(this.picked) : null);
  }

  draw(pen, toScreen) {
    drawParts(this.picked, pen, toScreen);
  }
}
