// The map: panning, zooming, clicking and drawing a window. Until a new picture arrives the last one is
// shown, moved and scaled.

import { paint, prepare, themed } from "./paint.js";

/** How many CSS pixels a cell of the partitions' grid covers, and the most cells that the server gives. */
const CELL = 1.5;
const MOST_CELLS = 1024;
/** How many CSS pixels a click may miss a feature by. */
const REACH = 5;

export class FeatureMap {
  /**
   * `hooks` has fetchPicture(view, columns, rows), colours(), which is null while partitions are hidden,
   * drawUnder(toScreen), drawOver(pen, toScreen), onPick(box, partition) and onWindow(box).
   */
  constructor(canvas, hooks) {
    Object.assign(this, { canvas, hooks, drawing: false, asked: 0 });
    this.clear();
    new ResizeObserver(() => this.changed()).observe(canvas);
    canvas.onpointerdown = (event) => this.press(event);
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY), 200) / 400), event.offsetX, event.offsetY);
    };
    canvas.onkeydown = ({ key }) => {
      const step = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] }[key];
      const factor = { "+": 2, "=": 2, "-": 0.5 }[key];
      if (step) this.pan(...step);
      if (factor) this.zoom(factor);
    };
  }

  clear() {
    Object.assign(this, { centre: null, picture: null, painted: null, picked: null, box: null });
    this.asked++;
    this.show();
  }

  /** Degrees of longitude are drawn as short as they are there. */
  centreOn(x, y) {
    this.centre = [x, y];
    this.squeeze = this.lonLat ? Math.max(0.3, Math.cos((y * Math.PI) / 180)) : 1;
  }

  fit({ west, south, east, north }, lonLat) {
    this.lonLat = lonLat;
    this.centreOn((west + east) / 2, (south + north) / 2);
    const { clientWidth, clientHeight } = this.canvas;
    this.unit = 1.08 * Math.max(((east - west) * this.squeeze) / clientWidth, (north - south) / clientHeight) || 1e-4;
    this.changed();
  }

  /** Moves to a box, and zooms in if that helps to see it. */
  reveal({ west, south, east, north }) {
    this.centreOn((west + east) / 2, (south + north) / 2);
    const side = Math.max((east - west) * this.squeeze, north - south);
    if (side) this.unit = Math.min(this.unit, side / 60);
    this.changed();
  }

  view() {
    return this.boxBetween(0, 0, this.canvas.clientWidth, this.canvas.clientHeight);
  }

  toWorld(x, y) {
    const { clientWidth, clientHeight } = this.canvas;
    return [this.centre[0] + ((x - clientWidth / 2) * this.unit) / this.squeeze, this.centre[1] - (y - clientHeight / 2) * this.unit];
  }

  /** A box as left, top, width and height. */
  toScreen([west, south, east, north]) {
    const [[left, top], across] = [this.toWorld(0, 0), this.squeeze / this.unit];
    return [(west - left) * across, (top - north) / this.unit, (east - west) * across, (north - south) / this.unit];
  }

  boxBetween(x, y, otherX, otherY) {
    return [...this.toWorld(Math.min(x, otherX), Math.max(y, otherY)), ...this.toWorld(Math.max(x, otherX), Math.min(y, otherY))];
  }

  pan(x, y) {
    if (!this.centre) return;
    this.centre = this.toWorld(this.canvas.clientWidth / 2 - x, this.canvas.clientHeight / 2 - y);
    this.changed();
  }

  zoom(factor, x = this.canvas.clientWidth / 2, y = this.canvas.clientHeight / 2) {
    if (!this.centre) return;
    const held = this.toWorld(x, y);
    this.unit /= factor;
    this.centreOn(this.centre[0], held[1] + (this.centre[1] - held[1]) / factor);
    this.centre[0] += held[0] - this.toWorld(x, y)[0];
    this.changed();
  }

  press({ offsetX: startX, offsetY: startY, shiftKey, pointerId }) {
    if (!this.centre) return;
    const { canvas } = this;
    let [lastX, lastY, dragged] = [startX, startY, false];
    const draws = this.drawing || shiftKey;
    canvas.setPointerCapture(pointerId);
    canvas.onpointermove = ({ offsetX: x, offsetY: y }) => {
      dragged ||= Math.hypot(x - startX, y - startY) > 3;
      if (!dragged) return;
      if (draws) this.box = this.boxBetween(startX, startY, x, y);
      else this.pan(x - lastX, y - lastY);
      [lastX, lastY] = [x, y];
      this.show();
    };
    canvas.onlostpointercapture = () => {
      canvas.onpointermove = canvas.onlostpointercapture = null;
      if (!dragged) this.hooks.onPick(this.boxBetween(startX - REACH, startY - REACH, startX + REACH, startY + REACH), this.partitionAt(startX, startY));
      else if (draws) this.hooks.onWindow(this.box);
    };
  }

  partitionAt(x, y) {
    if (!this.picture) return null;
    const { view, columns, rows, grid, parts } = this.picture;
    const [left, top, width, height] = this.toScreen(view);
    const [column, row] = [Math.floor(((x - left) / width) * columns), Math.floor(((y - top) / height) * rows)];
    return column >= 0 && column < columns ? (parts[grid[row * columns + column]]?.id ?? null) : null;
  }

  changed() {
    this.show();
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.load(), 180);
  }

  async load() {
    const { clientWidth, clientHeight } = this.canvas;
    if (!this.centre || !clientWidth || !clientHeight) return;
    const [view, turn] = [this.view(), ++this.asked];
    const [columns, rows] = [clientWidth, clientHeight].map((length) => (this.hooks.colours() ? Math.min(MOST_CELLS, Math.ceil(length / CELL)) : 1));
    this.loading = true;
    const picture = await this.hooks.fetchPicture(view, columns, rows);
    this.loading = false;
    if (!picture || turn !== this.asked) return;
    this.picture = prepare(picture, view, columns, rows);
    this.repaint();
  }

  repaint() {
    if (this.picture) this.painted = paint(this.picture, this.hooks.colours(), this.canvas.width, this.canvas.height);
    this.show();
  }

  show() {
    const { canvas, picture } = this;
    [canvas.width, canvas.height] = [canvas.clientWidth * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
    if (!this.centre || !this.painted) return this.hooks.drawUnder(null);
    const pen = canvas.getContext("2d");
    const [left, top, width, height] = this.toScreen(picture.view);
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.drawImage(this.painted, left, top, width, height);
    const [[west, north], across] = [this.toWorld(0, 0), this.squeeze / this.unit];
    const toPixel = ([x, y]) => [(x - west) * across, (north - y) / this.unit];
    this.hooks.drawUnder(toPixel);
    this.hooks.drawOver(pen, toPixel);
    Object.assign(pen, { strokeStyle: themed("--ink"), fillStyle: themed("--ink"), lineWidth: 2, lineCap: "square" });
    const marks = new Path2D();
    const picked = picture.parts.find(({ id }) => id !== null && id === this.picked);
    if (picked) marks.addPath(picked.border, new DOMMatrix([width, 0, 0, height, left, top]));
    if (this.box) marks.rect(...this.toScreen(this.box));
    pen.stroke(marks);
    pen.globalAlpha = 0.1;
    if (this.box) pen.fillRect(...this.toScreen(this.box));
  }
}
