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

/** `colours(id)` gives a partition's colour, and the one that it is moving to if it is. Without it, no partition is shown. */
export function paint(picture, colours, width, height) {
  const { side, parts, count } = picture;
  const canvas = new OffscreenCanvas(width, height);
  const [pen, inks] = [canvas.getContext("2d"), colours && parts.map(({ id }) => colours(id))];
  if (inks) paintPartitions(pen, picture, inks);
  const style = { scale: [width / side, height / side], dot: devicePixelRatio * (count < 600 ? 3 : count < 6000 ? 1.7 : 1.1) };
  parts.forEach(({ shapes }, number) => {
    const ink = inks ? css(inks[number][0]) : themed("--data");
    for (const shape of shapes) paintShape(pen, shape, ink, style);
  });
  return canvas;
}

function paintPartitions(pen, { columns, rows, grid, parts }, inks) {
  const [{ width, height }, tint] = [pen.canvas, new ImageData(columns, rows)];
  grid.forEach((number, at) => {
    if (!number) return;
    const [own, next] = inks[number];
    const striped = next && ((at % columns) + Math.floor(at / columns)) % 6 < 3;
    tint.data.set(striped ? next : own, 4 * at);
    tint.data[4 * at + 3] = striped ? 190 : 26;
  });
  const [small, borders] = [new OffscreenCanvas(columns, rows), new Path2D()];
  small.getContext("2d").putImageData(tint, 0, 0);
  pen.imageSmoothingEnabled = false;
  pen.drawImage(small, 0, 0, width, height);
  parts.slice(1).forEach(({ border }) => borders.addPath(border, new DOMMatrix([width, 0, 0, height, 0, 0])));
  Object.assign(pen, { strokeStyle: themed("--ink"), globalAlpha: 0.3, lineWidth: devicePixelRatio * 0.8 });
  pen.stroke(borders);
}

/** A line or a polygon that would be too small to see is drawn as a dot. */
function paintShape(pen, [dimension, paths], ink, { scale, dot }) {
  const isTiny = paths.every((path) => path.every((at, index) => Math.abs(at - paths[0][index % 2]) * scale[index % 2] < 1.5 * dot));
  const isDots = dimension === 0 || isTiny;
  pen.beginPath();
  for (const path of isTiny ? [paths[0].slice(0, 2)] : paths) {
    for (let at = 0; at < path.length; at += 2) {
      const [x, y] = [path[at] * scale[0], path[at + 1] * scale[1]];
      if (isDots || at === 0) pen.moveTo(x, y);
      if (isDots) pen.arc(x, y, dot, 0, 2 * Math.PI);
      else pen.lineTo(x, y);
    }
    if (dimension === 2) pen.closePath();
  }
  Object.assign(pen, { fillStyle: ink, strokeStyle: ink, globalAlpha: isDots ? 1 : 0.45, lineWidth: devicePixelRatio * (dimension === 1 ? 1.1 : 0.8) });
  if (isDots || dimension === 2) pen.fill();
  pen.globalAlpha = 1;
  if (!isDots) pen.stroke();
}
