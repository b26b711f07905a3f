// The map's projections, from degrees to x and y in 0..1, and the camera that looks at them.

import { clamp } from "./dom.js";

const RADIAN = Math.PI / 180;
const WIDE = 1.92; // The map's width over its height, as in panels.css. One pole alone is square.
const POLAR_EDGE = 30; // The latitude of a polar view's rim.
const POLAR_RADIUS = 0.45; // As a share of the map's height.

export const range = (from, to, step) =>
  Array.from({ length: Math.round((to - from) / step) + 1 }, (_, index) => from + index * step);
export const meridian = (lon) => range(-90, 90, 2).map((lat) => [lon, lat]);
export const parallel = (lat) => range(-180, 180, 2).map((lon) => [lon, lat]);

// Parallels shorten towards the poles, but stay long enough to show the polar beacons.
const length = (lat) => 1 - 0.3 * (lat / 90) ** 2 - 0.12 * (lat / 90) ** 8;

export const project = (lon, lat) => [0.5 + (lon / 360) * length(lat), 0.5 - lat / 180];

// Beyond the map's outline, the longitude exceeds 180.
export function unproject(x, y) {
  const lat = (0.5 - y) * 180;
  return [((x - 0.5) * 360) / length(lat), lat];
}

// Azimuthal equidistant, seen from above the pole. `sign` is 1 for the north and -1 for the south.
function polarSheet(name, sign, centre, aspect) {
  const perDegree = POLAR_RADIUS / (90 - POLAR_EDGE);
  return {
    name,
    corner: [centre - POLAR_RADIUS / aspect, 0.07], // Where its name is written.
    outline: parallel(sign * POLAR_EDGE),
    turns: [0],
    shows: (lat) => sign * lat >= POLAR_EDGE,
    project(lon, lat) {
      const radius = perDegree * (90 - sign * lat);
      return [centre + (radius / aspect) * Math.sin(lon * RADIAN), 0.5 + sign * radius * Math.cos(lon * RADIAN)];
    },
    unproject(x, y) {
      const [right, down] = [(x - centre) * aspect, y - 0.5];
      return [Math.atan2(right, sign * down) / RADIAN, sign * (90 - Math.hypot(right, down) / perDegree)];
    },
  };
}

// A projection is one or more sheets, each of which shows some latitudes within an outline.
// Land that runs past the date line is drawn again at each of the `turns` of longitude.
const worldOutline = [...meridian(-180), ...meridian(180).reverse(), [-180, -90]];
const PROJECTIONS = {
  world: [{ outline: worldOutline, turns: [-360, 0, 360], shows: () => true, project, unproject }],
  poles: [polarSheet("North", 1, 0.25, WIDE), polarSheet("South", -1, 0.75, WIDE)],
  north: [polarSheet("North", 1, 0.5, 1)],
  south: [polarSheet("South", -1, 0.5, 1)],
};
const projected = Object.fromEntries(Object.keys(PROJECTIONS).map((name) => [name, new WeakMap()]));

// A track as projected segments, none of which crosses the date line.
function segmentsOf(track, sheets) {
  const [{ points, roti }, segments] = [track, []];
  for (let at = 0; at + 4 < Math.max(points.length, 5); at += 4) {
    const [lon, lat, value, irregularity] = points.slice(at, at + 4);
    const [nextLon = lon, nextLat = lat, nextValue = value] = points.slice(at + 4, at + 7);
    const dstec = value === null || nextValue === null ? null : (value + nextValue) / 2;
    const add = (from, to) => {
      const sheet = sheets.find(({ shows }) => shows(from[1]) && shows(to[1]));
      if (sheet) segments.push({ from: sheet.project(...from), to: sheet.project(...to), dstec, irregularity, roti });
    };
    if (Math.abs(nextLon - lon) <= 180) {
      add([lon, lat], [nextLon, nextLat]);
    } else {
      const edge = 180 * Math.sign(lon);
      const share = (edge - lon) / (nextLon + 2 * edge - lon) || 0;
      const crossing = lat + share * (nextLat - lat);
      add([lon, lat], [edge, crossing]);
      add([-edge, crossing], [nextLon, nextLat]);
    }
  }
  return segments;
}

export const MAX_ZOOM = 16;

// The part of the map that is in sight. It never looks past the map's edges.
export class Camera {
  constructor(projection, zoom = 1, x = 0.5, y = 0.5) {
    [this.projection, this.sheets] = [projection, PROJECTIONS[projection]];
    this.zoom = clamp(zoom, 1, MAX_ZOOM);
    const margin = 0.5 / this.zoom;
    [this.x, this.y] = [x, y].map((each) => clamp(each, margin, 1 - margin));
  }

  // From the map to shares of the canvas, and back.
  place = ([x, y]) => [0.5 + (x - this.x) * this.zoom, 0.5 + (y - this.y) * this.zoom];
  under = ([x, y]) => [this.x + (x - 0.5) / this.zoom, this.y + (y - 0.5) / this.zoom];

  // Where a site lies on the map, if the projection shows it.
  pointOf = ({ lon, lat }) => this.sheets.find(({ shows }) => shows(lat))?.project(lon, lat);

  segmentsOf(track) {
    const kept = projected[this.projection];
    if (!kept.has(track)) kept.set(track, segmentsOf(track, this.sheets));
    return kept.get(track);
  }

  sees(track) {
    const inSight = (point) => this.place(point).every((each) => each >= 0 && each <= 1);
    return this.segmentsOf(track).some(({ from, to }) => this.zoom === 1 || inSight(from) || inSight(to));
  }

  panned = (right, down) => new Camera(this.projection, this.zoom, this.x + right / this.zoom, this.y + down / this.zoom);

  // What is under `fixed`, in shares of the canvas, stays there.
  zoomed(factor, fixed = [0.5, 0.5]) {
    const [zoom, [x, y]] = [clamp(this.zoom * factor, 1, MAX_ZOOM), this.under(fixed)];
    return new Camera(this.projection, zoom, x - (fixed[0] - 0.5) / zoom, y - (fixed[1] - 0.5) / zoom);
  }
}
