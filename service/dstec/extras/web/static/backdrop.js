// All that lies beneath the tracks: land, a map of vertical TEC, night and the magnetic equator.

import { clamp } from "./dom.js";
import { meridian, parallel, range } from "./projection.js";
import { VTEC, channelsOf, themeValue } from "./scales.js";
import { subsolarPoint, sunHeight, terminatorAt } from "./sun.js";

const RASTER_WIDTH = 360;
const TWILIGHT = 0.1; // Night is full once the Sun is 6° below the horizon.

// geography: { rings, equator }. scene: { camera, time, grid }
export function drawBackdrop(canvas, geography, scene) {
  canvas.getContext("2d").clearRect(0, 0, canvas.width, canvas.height);
  for (const sheet of scene.camera.sheets) drawSheet(canvas, sheet, geography, scene);
}

function drawSheet(canvas, sheet, geography, { camera, time, grid }) {
  const { width, height } = canvas;
  const context = canvas.getContext("2d");
  const line = (points, path = new Path2D()) => {
    points.forEach(([lon, lat], index) => {
      const [x, y] = camera.place(sheet.project(lon, lat));
      path[index ? "lineTo" : "moveTo"](x * width, y * height);
    });
    return path;
  };
  const stroke = (path, colour, thickness, dashes = []) => {
    context.strokeStyle = themeValue(colour);
    context.lineWidth = thickness * Math.min(devicePixelRatio, Math.max(width / 900, 0.6 * devicePixelRatio));
    context.setLineDash(dashes.map((each) => each * devicePixelRatio));
    context.stroke(path);
  };
  const paint = (path, colour) => {
    context.fillStyle = themeValue(colour);
    context.fill(path, "evenodd");
  };

  const outline = line(sheet.outline);
  const [land, graticule] = [new Path2D(), new Path2D()];
  for (const turn of sheet.turns) {
    const shown = geography.rings.filter((ring) => ring.some(([lon, lat]) => sheet.shows(lat) && Math.abs(lon + turn) < 180));
    for (const ring of shown) line(ring.map(([lon, lat]) => [lon + turn, lat]), land);
  }
  for (const lon of range(-180, 150, 30)) line(meridian(lon), graticule);
  for (const lat of range(-60, 60, 30)) line(parallel(lat), graticule);

  context.save();
  context.clip(outline);
  paint(outline, "sea");
  paint(land, "land");
  if (grid) {
    drawRaster(context, camera, sheet, (lon, lat) => {
      const value = valueAt(grid, lon, lat);
      return value === null ? [0, 0, 0, 0] : [...VTEC.channels(VTEC.shade(value)), 235];
    });
  }
  if (time) {
    const [sun, night] = [subsolarPoint(time), channelsOf(themeValue("night"))];
    // A deep shade would falsify the colours of a map beneath it.
    const depth = 255 * themeValue("night-depth") * (grid ? 0.3 : 1);
    drawRaster(context, camera, sheet, (lon, lat) => [
      ...night,
      depth * clamp(-sunHeight(sun, lon, lat) / TWILIGHT, 0, 1),
    ]);
    stroke(line(range(-180, 180, 0.5).map((lon) => [lon, terminatorAt(sun, lon)])), "terminator", 1);
  }
  stroke(land, "coast", grid ? 0.8 : 0.5);
  stroke(graticule, "graticule", 0.7);
  stroke(line(geography.equator), "equator", 1.1, [6, 4]);
  context.restore();
  stroke(outline, "line", 1);
  if (!sheet.name) return;
  const [x, y] = camera.place(sheet.corner);
  context.font = `600 ${13 * devicePixelRatio}px system-ui, sans-serif`;
  context.fillStyle = themeValue("quiet");
  context.fillText(sheet.name, x * width, y * height);
}

// From the two static files.
export function geographyOf(land, equator) {
  const rings = land.rings.map((ring) => range(0, ring.length - 2, 2).map((at) => [ring[at] / 10, ring[at + 1] / 10]));
  return { rings, equator: equator.latitudes.map((lat, index) => [5 * index - 180, lat]) };
}

function drawRaster(context, camera, sheet, colourAt) {
  const image = new ImageData(RASTER_WIDTH, RASTER_WIDTH / 2);
  const { width, height } = image;
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const [lon, lat] = sheet.unproject(...camera.under([(column + 0.5) / width, (row + 0.5) / height]));
      image.data.set(colourAt(clamp(lon, -180, 180), lat), 4 * (row * width + column));
    }
  }
  const small = Object.assign(document.createElement("canvas"), { width, height });
  small.getContext("2d").putImageData(image, 0, 0);
  context.drawImage(small, 0, 0, context.canvas.width, context.canvas.height);
}

// Bilinear, and null in a hole.
function valueAt({ lats, lons, vtec }, lon, lat) {
  const place = (axis, value) => (value - axis[0]) / (axis[1] - axis[0]);
  const [y, x] = [place(lats, lat), place(lons, lon)];
  const [row, column] = [clamp(Math.floor(y), 0, lats.length - 2), clamp(Math.floor(x), 0, lons.length - 2)];
  const mix = (one, other, share) =>
    one === null || other === null ? null : one + (other - one) * clamp(share, 0, 1);
  const along = (cells) => mix(cells[column], cells[column + 1], x - column);
  return mix(along(vtec[row]), along(vtec[row + 1]), y - row);
}
