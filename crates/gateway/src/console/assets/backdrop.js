// What lies beneath the features, and the scale. It has its own canvas, since one that shows another site's tiles
// can no longer be read.

import { themed } from "./paint.js";
import { byId } from "./text.js";

const LONGEST_SCALE = 110;

export class Backdrop {
  /** `onTile()` is called when a tile of the basemap has arrived. */
  constructor(onTile) {
    Object.assign(this, { onTile, images: new Map() });
    this.set({ outline: [], tiles: [] });
  }

  /** `width` is that of the view which the node answered for, in the collection's units. */
  set({ outline, tiles, metres }, width) {
    const image = (url) => this.images.get(url) ?? Object.assign(new Image(), { onload: this.onTile, src: url });
    Object.assign(this, { outline, tiles, metresPerUnit: metres / width, images: new Map(tiles.map(({ url }) => [url, image(url)])) });
    byId("credit").textContent = tiles.length ? `Basemap: ${new URL(tiles[0].url).host}` : outline.length ? "Outline: Natural Earth" : "";
  }

  /** `toScreen(place)` gives its pixel, and is null while there is no map. */
  draw(toScreen) {
    const canvas = byId("backdrop");
    [canvas.width, canvas.height] = [canvas.clientWidth * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
    byId("scale").hidden = !toScreen;
    if (!toScreen) return;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    for (const { url, corners } of this.tiles) drawTile(pen, this.images.get(url), corners.map((place) => place && toScreen(place)));
    pen.beginPath();
    for (const path of this.outline) path.forEach((place, at) => pen[at ? "lineTo" : "moveTo"](...toScreen(place)));
    Object.assign(pen, { strokeStyle: themed("--outline"), lineJoin: "round" });
    pen.stroke();
    this.showScale((this.metresPerUnit || 1) / (toScreen([1, 0])[0] - toScreen([0, 0])[0]));
  }

  showScale(perPixel) {
    const power = 10 ** Math.floor(Math.log10(LONGEST_SCALE * perPixel));
    const length = [5, 2, 1].map((step) => step * power).find((own) => own <= LONGEST_SCALE * perPixel) ?? power;
    const [number, unit] = !this.metresPerUnit ? [length, "units"] : length >= 1000 ? [length / 1000, "km"] : [length, "m"];
    byId("scale").textContent = `${number.toLocaleString("en", { maximumSignificantDigits: 2 })} ${unit}`;
    byId("scale").style.width = `${length / perPixel}px`;
  }
}

/** Each cell is stretched between its corners, and overlaps the next a little so that no seam shows. */
function drawTile(pen, image, corners) {
  if (!image.naturalWidth) return;
  const cells = Math.sqrt(corners.length) - 1;
  const side = image.naturalWidth / cells;
  for (let cell = 0; cell < cells * cells; cell++) {
    const [row, column] = [Math.floor(cell / cells), cell % cells];
    const [origin, right, below] = [0, 1, cells + 1].map((step) => corners[row * (cells + 1) + column + step]);
    if (!origin || !right || !below) continue;
    pen.save();
    pen.transform(right[0] - origin[0], right[1] - origin[1], below[0] - origin[0], below[1] - origin[1], ...origin);
    pen.drawImage(image, column * side, row * side, side, side, 0, 0, 1.03, 1.03);
    pen.restore();
  }
}
