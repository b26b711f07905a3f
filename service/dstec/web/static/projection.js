// The map projection: x and y in 0..1, from degrees.

import { clamp } from "./dom.js";

// Parallels shorten towards the poles, but stay long enough to show the polar beacons.
const length = (lat) => 1 - 0.3 * (lat / 90) ** 2 - 0.12 * (lat / 90) ** 8;

export const project = (lon, lat) => [0.5 + (lon / 360) * length(lat), 0.5 - lat / 180];

// Beyond the map's outline, the longitude exceeds 180.
export function unproject(x, y) {
  const lat = (0.5 - y) * 180;
  return [((x - 0.5) * 360) / length(lat), lat];
}

const projected = new WeakMap();

// A track as projected segments, none of which crosses the date line.
export function segmentsOf(track) {
  if (projected.has(track)) return projected.get(track);
  const [{ points, roti }, segments] = [track, []];
  for (let at = 0; at + 4 < Math.max(points.length, 5); at += 4) {
    const [lon, lat, value, irregularity] = points.slice(at, at + 4);
    const [nextLon = lon, nextLat = lat, nextValue = value] = points.slice(at + 4, at + 7);
    const dstec = value === null || nextValue === null ? null : (value + nextValue) / 2;
    const add = (from, to) =>
      segments.push({ from: project(...from), to: project(...to), dstec, irregularity, roti });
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
  projected.set(track, segments);
  return segments;
}

export const MAX_ZOOM = 16;

// The part of the map that is in sight. It never looks past the map's edges.
export class Camera {
  constructor(zoom, x, y) {
    this.zoom = clamp(zoom, 1, MAX_ZOOM);
    const margin = 0.5 / this.zoom;
    [this.x, this.y] = [x, y].map((each) => clamp(each, margin, 1 - margin));
  }

  // From the map to shares of the canvas, and back.
  place = ([x, y]) => [0.5 + (x - this.x) * this.zoom, 0.5 + (y - this.y) * this.zoom];
  under = ([x, y]) => [this.x + (x - 0.5) / this.zoom, this.y + (y - 0.5) / this.zoom];

  sees(track) {
    const inSight = (point) => this.place(point).every((each) => each >= 0 && each <= 1);
    return this.zoom === 1 || segmentsOf(track).some(({ from, to }) => inSight(from) || inSight(to));
  }

  panned = (right, down) => new Camera(this.zoom, this.x + right / this.zoom, this.y + down / this.zoom);

  // What is under `fixed`, in shares of the canvas, stays there.
  zoomed(factor, fixed = [0.5, 0.5]) {
    const [zoom, [x, y]] = [clamp(this.zoom * factor, 1, MAX_ZOOM), this.under(fixed)];
    return new Camera(zoom, x - (fixed[0] - 0.5) / zoom, y - (fixed[1] - 0.5) / zoom);
  }
}
