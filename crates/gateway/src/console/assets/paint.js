// Turning a picture from the server into pixels, and the colours of nodes and of heat.

const PALETTE = [
  [47, 143, 221], [240, 140, 30], [36, 176, 122], [222, 82, 134], [143, 108, 230],
  [203, 176, 20], [30, 184, 200], [222, 78, 56], [124, 172, 52], [160, 122, 94],
];
const GREY = [140, 148, 160];

export const css = (rgb, alpha = 1) => `rgb(${rgb.join(" ")} / ${alpha})`;
export const themed = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);

/** Past the palette's end its colours come again, paler and then darker. @param {number} position */
export function nodeColour(position) {
  if (position < 0) return GREY;
  const towards = [null, 255, 0][Math.floor(position / PALETTE.length) % 3];
  return PALETTE[position % PALETTE.length].map((part) => Math.round(0.6 * part + 0.4 * (towards ?? part)));
}

/** @param {number} share from 0 to 1 */
export const heatColour = (share) => GREY.map((part, at) => Math.round(part + ([255, 70, 20][at] - part) * Math.sqrt(share)));

/** Sorts a picture's shapes and borders by partition, once, so that a move only has to paint them again. */
export function prepare({ side, shapes, partitions, runs }, view, columns, rows) {
  const grid = new Uint32Array(columns * rows);
  runs.reduce((start, [number, length]) => (grid.fill(number, start, start + length), start + length), 0);
  const cell = (x, y) => (x < 0 || y < 0 || x >= columns || y >= rows ? 0 : grid[y * columns + x]);
  const parts = [null, ...partitions].map((id) => ({ id, shapes: [], border: new Path2D() }));
  for (let y = 0; y < rows; y++) {
    for (let x = 0; x < columns; x++) {
      for (const [dx, dy] of [[1, 0], [0, 1]]) {
        const [own, other] = [cell(x, y), cell(x + dx, y + dy)];
        for (const { border } of own === other ? [] : [parts[own], parts[other]]) {
          border.moveTo((x + dx) / columns, (y + dy) / rows);
          border.lineTo((x + 1) / columns, (y + 1) / rows);
        }
      }
    }
  }
  for (const shape of shapes) {
    const [x, y] = [columns, rows].map((cells, axis) => {
      let [low, high] = [Infinity, -Infinity];
      for (const path of shape[1]) {
        for (let at = axis; at < path.length; at += 2) [low, high] = [Math.min(low, path[at]), Math.max(high, path[at])];
      }
      return Math.min(cells - 1, Math.max(0, Math.floor(((low + high) / 2 / side) * cells)));
    });
    parts[cell(x, y) || cell(x - 1, y - 1) || cell(x + 1, y + 1) || cell(x - 1, y + 1) || cell(x + 1, y - 1)].shapes.push(shape);
  }
  return { view, side, columns, rows, grid, parts, count: shapes.length };
}

/** `colours(id)` gives a partition's colour, and the one that it is moving to if it is. */
export function paint(picture, colours, width, height) {
  const { side, columns, rows, grid, parts, count } = picture;
  const inks = parts.map(({ id }) => colours(id));
  const tint = new ImageData(columns, rows);
  grid.forEach((number, at) => {
    if (!number) return;
    const [own, next] = inks[number];
    const striped = next && ((at % columns) + Math.floor(at / columns)) % 6 < 3;
    tint.data.set(striped ? next : own, 4 * at);
    tint.data[4 * at + 3] = striped ? 190 : 34;
  });
  const small = new OffscreenCanvas(columns, rows);
  small.getContext("2d").putImageData(tint, 0, 0);
  const canvas = new OffscreenCanvas(width, height);
  const pen = canvas.getContext("2d");
  pen.imageSmoothingEnabled = false;
  pen.drawImage(small, 0, 0, width, height);

  const [scaleX, scaleY, isSparse] = [width / side, height / side, count < 6000];
  const [dot, ground] = [devicePixelRatio * (count < 600 ? 3 : isSparse ? 1.7 : 0.9), themed("--ground")];
  parts.forEach(({ shapes }, number) => {
    const ink = (pen.fillStyle = css(inks[number][0]));
    for (const [dimension, paths] of shapes) {
      pen.beginPath();
      for (const path of paths) {
        for (let at = 0; at < path.length; at += 2) {
          const [x, y] = [path[at] * scaleX, path[at + 1] * scaleY];
          if (dimension === 0 || at === 0) pen.moveTo(x, y);
          if (dimension === 0) pen.arc(x, y, dot, 0, 2 * Math.PI);
          else pen.lineTo(x, y);
        }
        if (dimension === 2) pen.closePath();
      }
      if (dimension !== 1) pen.fill();
      pen.strokeStyle = dimension === 2 && isSparse ? ground : ink;
      pen.lineWidth = devicePixelRatio * (dimension === 1 ? 1.1 : 0.45);
      if (dimension !== 0) pen.stroke();
    }
  });
  const borders = new Path2D();
  parts.slice(1).forEach(({ border }) => borders.addPath(border, new DOMMatrix([width, 0, 0, height, 0, 0])));
  Object.assign(pen, { strokeStyle: themed("--ink"), globalAlpha: 0.3, lineWidth: devicePixelRatio * 0.8 });
  pen.stroke(borders);
  return canvas;
}
