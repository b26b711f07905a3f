// The world map. Tracks are on one canvas, and the highlights on another above it.

import { drawBackdrop } from "./backdrop.js";
import { byId, clamp } from "./dom.js";
import { project, segmentsOf } from "./projection.js";
import { SCALES, SHADES, lightTheme, themeValue } from "./scales.js";

const TRACK_REACH_PX = 12;
const SITE_REACH_PX = 8;
const FRESH_S = 3600;
const CALM_SHADES = 11; // Below about 1.3 TECU/min.

export class WorldMap {
  #geography = { rings: [], equator: [] };
  #backdrop = document.createElement("canvas");
  #drawn = {};
  #hovered = null;
  #frame = null;
  scene = null;

  constructor() {
    new ResizeObserver(() => this.#redraw()).observe(byId("map"));
    lightTheme.addEventListener("change", () => this.#redraw());
  }

  setGeography(geography) {
    this.#geography = geography;
    this.#redraw();
  }

  // scene: { camera, time, grid, tracks, sites, colour, end, selected, site }
  show(scene) {
    this.scene = scene;
    this.#frame ??= requestAnimationFrame(() => this.#draw());
  }

  hover(track) {
    this.#hovered = track;
    if (this.scene) this.#drawHighlights();
  }

  // The site or else the track at a place given in CSS pixels.
  find(left, top) {
    const { clientWidth, clientHeight } = byId("map");
    const offset = (point) => {
      const [x, y] = this.scene.camera.place(point);
      return [x * clientWidth - left, y * clientHeight - top];
    };
    const nearest = (candidates, reach, distanceOf) =>
      candidates.reduce((best, each) => {
        const distance = distanceOf(each);
        return distance < reach ? ((reach = distance), each) : best;
      }, null);
    const toSegment = ({ from, to }) => {
      const [[x, y], [nextX, nextY]] = [offset(from), offset(to)];
      const [dx, dy] = [nextX - x, nextY - y];
      const along = clamp(-(x * dx + y * dy) / (dx * dx + dy * dy) || 0, 0, 1);
      return Math.hypot(x + along * dx, y + along * dy);
    };
    const { sites = [], tracks = [] } = this.scene ?? {};
    const site = nearest(sites, SITE_REACH_PX, ({ lon, lat }) => Math.hypot(...offset(project(lon, lat))));
    if (site) return { site };
    return { track: nearest(tracks, TRACK_REACH_PX, (each) => Math.min(...segmentsOf(each).map(toSegment))) };
  }

  #redraw() {
    const { clientWidth, clientHeight } = byId("map");
    for (const canvas of [this.#backdrop, byId("map-base"), byId("map-top")]) {
      canvas.width = Math.max(1, clientWidth * devicePixelRatio);
      canvas.height = Math.max(1, clientHeight * devicePixelRatio);
    }
    this.#drawn = {};
    if (this.scene) this.#draw();
  }

  // A layer is drawn again only if it would look different.
  #draw() {
    this.#frame = null;
    const { camera, time, grid, tracks, sites, colour } = this.scene;
    const backdrop = [camera.zoom, camera.x, camera.y, Math.round(time / 120), grid?.key].join();
    const all = [backdrop, colour, tracks.map((track) => track.sequence), sites.map((site) => site.silent)].join();
    if (backdrop !== this.#drawn.backdrop) drawBackdrop(this.#backdrop, this.#geography, this.scene);
    if (all !== this.#drawn.all) this.#drawTracks();
    this.#drawn = { backdrop, all };
    this.#drawHighlights();
  }

  #at(point) {
    const [x, y] = this.scene.camera.place(point);
    return [x * this.#backdrop.width, y * this.#backdrop.height];
  }

  #trace(path, { from, to }) {
    const [x, y] = this.#at(to);
    path.moveTo(...this.#at(from));
    path.lineTo(x + 0.01, y);
  }

  #dot(site, radius) {
    const path = new Path2D();
    path.arc(...this.#at(project(site.lon, site.lat)), radius, 0, 2 * Math.PI);
    return path;
  }

  get #unit() {
    return Math.max(0.55 * devicePixelRatio, this.#backdrop.width / 1050) * this.scene.camera.zoom ** 0.3;
  }

  #drawTracks() {
    const canvas = byId("map-base");
    const context = canvas.getContext("2d");
    const { tracks, sites, colour, end } = this.scene;
    const [scale, unit, crowded] = [SCALES[colour], this.#unit, tracks.length > 1000];
    context.clearRect(0, 0, canvas.width, canvas.height);
    context.drawImage(this.#backdrop, 0, 0);
    // One path for each colour and age: some seventy strokes, in place of thirty thousand.
    const paths = Array.from({ length: SHADES + 1 }, () => [new Path2D(), new Path2D()]);
    for (const track of tracks) {
      for (const segment of segmentsOf(track)) {
        const shade = segment[colour] == null ? -1 : scale.shade(segment[colour]);
        this.#trace(paths[shade + 1][Number(end - track.end < FRESH_S)], segment);
      }
    }
    paths.forEach((byAge, place) => {
      // What is calm recedes, and what is not lies on top of it.
      const calm = colour === "irregularity" && place <= CALM_SHADES;
      const marked = colour === "irregularity" && !calm;
      context.strokeStyle = place ? scale.colour(place - 1) : themeValue("no-value");
      byAge.forEach((path, fresh) => {
        context.globalAlpha = fresh ? 1 : marked ? 0.9 : !crowded ? 0.8 : calm ? 0.42 : 0.55;
        context.lineWidth = unit * (fresh ? 1.9 : marked ? 1.25 : crowded ? 0.7 : 1.1);
        context.lineCap = fresh ? "round" : "butt";
        context.stroke(path);
      });
    });
    context.globalAlpha = 1;
    context.lineWidth = 1.4 * unit;
    const [bad, text, panel] = ["bad", "text", "panel"].map(themeValue);
    for (const site of sites) {
      [context.fillStyle, context.strokeStyle] = site.silent ? [bad, bad] : [text, panel];
      context.stroke(this.#dot(site, unit * (site.silent ? 7 : 2.8)));
      context.fill(this.#dot(site, unit * (site.silent ? 3.6 : 2.4)));
    }
    canvas.dataset.tracks = tracks.length;
  }

  #drawHighlights() {
    const canvas = byId("map-top");
    const context = canvas.getContext("2d");
    const { selected, site } = this.scene;
    context.clearRect(0, 0, canvas.width, canvas.height);
    context.lineCap = "round";
    context.strokeStyle = themeValue("text");
    for (const track of [selected, this.#hovered].filter(Boolean)) {
      const path = new Path2D();
      for (const segment of segmentsOf(track)) this.#trace(path, segment);
      for (const [operation, thickness] of [["source-over", 6], ["destination-out", 3.8]]) {
        context.globalCompositeOperation = operation;
        context.lineWidth = thickness * this.#unit;
        context.stroke(path);
      }
    }
    context.globalCompositeOperation = "source-over";
    context.lineWidth = 1.6 * this.#unit;
    if (site) context.stroke(this.#dot(site, 9 * this.#unit));
  }
}
