// Follows a collection's changes, and draws the features that were written lately, each with its last step.

import { themed } from "./paint.js";
import { address } from "./request.js";

const MOST_FEATURES = 20000;
const SHOWN_MS = 30000;
const FRAME_MS = 100;

export class LiveLayer {
  /** `onFrame(count)` is called when there is something new to draw. */
  constructor(onFrame) {
    /** By id, least recently written first. */
    this.features = new Map();
    setInterval(() => {
      for (const [id, { at }] of this.features) {
        if (at > Date.now() - SHOWN_MS && this.features.size <= MOST_FEATURES) break;
        this.features.delete(id);
        this.isDirty = true;
      }
      if (this.isDirty) onFrame(this.features.size);
      this.isDirty = false;
    }, FRAME_MS);
  }

  /** With no name it follows nothing. */
  follow(collection) {
    if (collection === this.collection && this.source?.readyState !== EventSource.CLOSED) return;
    this.source?.close();
    this.features.clear();
    Object.assign(this, { collection, source: null, isDirty: true });
    if (!collection) return;
    this.source = new EventSource(address("console/live", { collection }));
    this.source.onmessage = ({ data }) => JSON.parse(data).moves?.forEach(([id, place]) => this.move(id, place));
  }

  move(id, place) {
    const from = this.features.get(id)?.place ?? place;
    this.features.delete(id);
    if (place) this.features.set(id, { from, place, at: Date.now() });
    this.isDirty = true;
  }

  /** `toScreen(place)` gives its pixel. */
  draw(pen, toScreen) {
    const [steps, dots] = [new Path2D(), new Path2D()];
    for (const { from, place } of this.features.values()) {
      const [x, y] = toScreen(place);
      steps.moveTo(...toScreen(from));
      steps.lineTo(x, y);
      dots.rect(x - 2.5, y - 2.5, 5, 5);
    }
    Object.assign(pen, { strokeStyle: themed("--ink"), fillStyle: themed("--ink"), lineWidth: 1, globalAlpha: 0.25 });
    pen.stroke(steps);
    pen.globalAlpha = 1;
    pen.fill(dots);
  }
}
