// Drawing GeoJSON geometry over the map.

import { themed } from "./paint.js";

/** A geometry as `{ paths, isArea }` for each of its parts. A point is a path of one position. */
export function parts({ type, coordinates, geometries }) {
  if (geometries) return geometries.flatMap(parts);
  if (type.startsWith("Multi")) return coordinates.flatMap((own) => parts({ type: type.slice("Multi".length), coordinates: own }));
  const paths = { Point: [[coordinates]], LineString: [coordinates], Polygon: coordinates }[type];
  return coordinates.length ? [{ paths, isArea: type === "Polygon" }] : [];
}

/** Null for no parts. */
export function boxAround(some) {
  const grown = ({ west, south, east, north }, [x, y]) => ({ west: Math.min(west, x), south: Math.min(south, y), east: Math.max(east, x), north: Math.max(north, y) });
  const box = some.flatMap(({ paths }) => paths.flat()).reduce(grown, { west: Infinity, south: Infinity, east: -Infinity, north: -Infinity });
  return some.length ? box : null;
}

/** `toScreen(place)` gives its pixel. */
export function drawParts(some, pen, toScreen) {
  Object.assign(pen, { strokeStyle: themed("--ink"), fillStyle: themed("--ink"), lineWidth: 1.5 });
  for (const { paths, isArea } of some) {
    const [shape, isPoint] = [new Path2D(), paths[0].length === 1];
    if (isPoint) shape.arc(...toScreen(paths[0][0]), 3.5, 0, 2 * Math.PI);
    else paths.forEach((path) => path.forEach((place, at) => shape[at ? "lineTo" : "moveTo"](...toScreen(place))));
    pen.globalAlpha = isPoint ? 1 : 0.2;
    if (isArea || isPoint) pen.fill(shape, "evenodd");
    pen.globalAlpha = 1;
    pen.stroke(shape);
  }
}
