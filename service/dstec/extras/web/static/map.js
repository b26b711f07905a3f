// The world map. Tracks are on one canvas, and the highlights on another above it.

import { drawBackdrop } from "./backdrop.js";
import { byId, clamp } from "./dom.js";
import { SCALES, lightTheme, themeValue } from "./scales.js";

const TRACK_REACH_PX = 12;
const SITE_REACH_PX = 8;
const CALM_SHADES = 12; // Below about 2.6 times the usual, or 0.5 TECU/min.
const OPACITIES = [0.22, 0.36, 0.52, 0.72, 1]; // By age, from the start of the span to its end.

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

  // scene: { camera, time, grid, tracks, sites, colour, span, selected, site }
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
    const { sites = [], tracks = [], camera } = this.scene ?? {};
    const site = nearest(sites, SITE_REACH_PX, (each) => Math.hypot(...offset(camera.pointOf(each))));
    if (site) return { site };
    return { track: nearest(tracks, TRACK_REACH_PX, (each) => Math.min(...camera.segmentsOf(each).map(toSegment))) };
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
    const { camera, time, grid, tracks, sites, colour, span } = this.scene;
    const backdrop = [camera.projection, camera.zoom, camera.x, camera.y, Math.round(time / 120), grid?.key].join();
    const hours = [span.from, span.until].map((each) => Math.round(each / 120));
    const all = [backdrop, colour, hours, tracks.map((track) => [track.sequence, track.ratio]), sites.map((site) => site.silent)].join();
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
    path.arc(...this.#at(this.scene.camera.pointOf(site)), radius, 0, 2 * Math.PI);
    return path;
  }

  get #unit() {
    return Math.max(0.7 * devicePixelRatio, this.#backdrop.height / 550) * this.scene.camera.zoom ** 0.3;
  }

  #drawTracks() {
    const canvas = byId("map-base");
    const context = canvas.getContext("2d");
    const { camera, tracks, sites, colour, span } = this.scene;
    const [scale, unit, crowded] = [SCALES[colour], this.#unit, tracks.length > 1000];
    context.clearRect(0, 0, canvas.width, canvas.height);
    context.drawImage(this.#backdrop, 0, 0);
    // One path for each age and colour: at most 170 strokes, in place of thirty thousand.
    const paths = OPACITIES.map(() => []);
    for (const track of tracks) {
      const share = (track.end - span.from) / (span.until - span.from);
      const byShade = paths[clamp(Math.floor(share * OPACITIES.length), 0, OPACITIES.length - 1)];
      for (const segment of camera.segmentsOf(track)) {
        const value = colour === "ratio" ? track.ratio : segment[colour];
        this.#trace((byShade[value == null ? 0 : scale.shade(value) + 1] ??= new Path2D()), segment);
      }
    }
    // What is old or calm recedes, and the rest lies on top of it.
    paths.forEach((byShade, age) => {
      byShade.forEach((path, place) => {
        const marked = ["ratio", "irregularity"].includes(colour) && place > CALM_SHADES;
        context.strokeStyle = place ? scale.colour(place - 1) : themeValue("no-value");
        context.globalAlpha = OPACITIES[age] ** (marked ? 0.7 : 1);
        context.lineWidth = unit * (crowded ? 0.8 : 1.4) * (marked ? 1.5 : 1) * (age === OPACITIES.length - 1 ? 1.3 : 1);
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
    const { camera, selected, site } = this.scene;
    context.clearRect(0, 0, canvas.width, canvas.height);
    context.lineCap = "round";
    context.strokeStyle = themeValue("text");
    for (const track of [selected, this.#hovered].filter(Boolean)) {
      const path = new Path2D();
      for (const segment of camera.segmentsOf(track)) this.#trace(path, segment);
      for (const [operation, thickness] of [["source-over", 6], ["destination-out", 3.8]]) {
        context.globalCompositeOperation = operation;
        context.lineWidth = thickness * this.#unit;
        context.stroke(path);
      }
    }
    context.globalCompositeOperation = "source-over";
    context.lineWidth = 1.6 * this.#unit;
    if (site && camera.pointOf(site)) context.stroke(this.#dot(site, 9 * this.#unit));
  }
}
