// The world map. Tracks are on one canvas, and the pointer's highlight on another above it.

import { byId, clock, duration } from "./dom.js";
import { project, segmentsOf } from "./projection.js";
import { NO_VALUE, SHADES, shadeOf } from "./scales.js";

const REACH_PX = 12;
const FRESH_S = 3600;

export class WorldMap {
  #land = [];
  #backdrop = null;
  #lines = new WeakMap();
  #scene = null;
  #hovered = null;

  constructor(onPick) {
    const top = byId("map-top");
    top.addEventListener("pointermove", (event) => this.#point(event));
    top.addEventListener("pointerleave", () => this.#point(null));
    top.addEventListener("click", (event) => {
      const track = this.#trackAt(event);
      if (track) onPick(track);
    });
    new ResizeObserver(() => this.#redraw()).observe(byId("map"));
  }

  setLand(rings) {
    this.#land = rings;
    this.#redraw();
  }

  // scene: { tracks, sites, scale, byRoti, end, selected }
  show(scene) {
    const before = this.#scene;
    const looks = ({ tracks, sites, scale }) =>
      [scale.title, tracks.map((track) => track.sequence), sites.map((site) => site.silent)].join("/");
    this.#scene = scene;
    if (!before || looks(before) !== looks(scene)) this.#drawTracks();
    this.#drawHighlights();
  }

  #redraw() {
    const { clientWidth, clientHeight } = byId("map");
    for (const canvas of [byId("map-base"), byId("map-top")]) {
      canvas.width = Math.max(1, clientWidth * devicePixelRatio);
      canvas.height = Math.max(1, clientHeight * devicePixelRatio);
    }
    this.#backdrop = null;
    this.#drawTracks();
    this.#drawHighlights();
  }

  #at(lon, lat) {
    const [x, y] = project(lon, lat);
    const { width, height } = byId("map-base");
    return [x * width, y * height];
  }

  #segments(track) {
    if (!this.#lines.has(track)) {
      const placed = ([lon, lat, nextLon, nextLat, value]) =>
        [...project(lon, lat), ...project(nextLon, nextLat), value];
      this.#lines.set(track, segmentsOf(track.points).map(placed));
    }
    return this.#lines.get(track);
  }

  #drawBackdrop() {
    const { width, height } = byId("map-base");
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    const context = canvas.getContext("2d");
    const meridian = (path, lon, from, step) => {
      for (let lat = from; Math.abs(lat) <= 90; lat += step) path.lineTo(...this.#at(lon, lat));
      return path;
    };
    const outline = meridian(meridian(new Path2D(), -180, -90, 3), 180, 90, -3);
    context.fillStyle = "#0a1222";
    context.fill(outline);
    context.clip(outline);
    const land = new Path2D();
    for (const ring of this.#land) {
      for (const turn of [-360, 0, 360]) {
        land.moveTo(...this.#at(ring[0] / 10 + turn, ring[1] / 10));
        for (let at = 2; at < ring.length; at += 2) {
          land.lineTo(...this.#at(ring[at] / 10 + turn, ring[at + 1] / 10));
        }
      }
    }
    context.lineWidth = 0.7 * devicePixelRatio;
    context.strokeStyle = "#5a6f96";
    context.stroke(land);
    context.fillStyle = "#202e49";
    context.fill(land, "evenodd");
    context.strokeStyle = "#8fa6d41c";
    for (let lon = -180; lon <= 180; lon += 30) context.stroke(meridian(new Path2D(), lon, -90, 3));
    for (let lat = -60; lat <= 60; lat += 30) context.strokeRect(0, this.#at(0, lat)[1], width, 0);
    return canvas;
  }

  #drawTracks() {
    const canvas = byId("map-base");
    const { width, height } = canvas;
    const context = canvas.getContext("2d");
    context.clearRect(0, 0, width, height);
    context.drawImage((this.#backdrop ??= this.#drawBackdrop()), 0, 0);
    if (!this.#scene) return;
    const { tracks, sites, scale, byRoti, end } = this.#scene;
    // One path for each colour: some seventy strokes, in place of thirty thousand.
    const layers = [0, 1].map(() => Array.from({ length: SHADES + 1 }, () => new Path2D()));
    for (const track of tracks) {
      const paths = layers[Number(end - track.end < FRESH_S)];
      for (const [x, y, nextX, nextY, dstec] of this.#segments(track)) {
        const value = byRoti ? track.roti : dstec;
        const path = paths[value === null ? SHADES : shadeOf(scale, value)];
        path.moveTo(x * width, y * height);
        path.lineTo(nextX * width + 0.01, nextY * height);
      }
    }
    const unit = Math.max(0.55 * devicePixelRatio, width / 1050);
    const crowded = tracks.length > 1000;
    layers.forEach((paths, fresh) => {
      context.globalAlpha = fresh ? 1 : crowded ? 0.55 : 0.8;
      context.lineWidth = unit * (fresh ? 1.9 : crowded ? 0.7 : 1.1);
      context.lineCap = fresh ? "round" : "butt";
      paths.forEach((path, shade) => {
        context.strokeStyle = scale.colours[shade] ?? NO_VALUE;
        context.stroke(path);
      });
    });
    context.globalAlpha = 1;
    context.lineWidth = 1.4 * unit;
    for (const site of sites) {
      const dot = (radius) => {
        const path = new Path2D();
        path.arc(...this.#at(site.lon, site.lat), radius * unit, 0, 2 * Math.PI);
        return path;
      };
      context.fillStyle = site.silent ? "#ff6272" : "#fff";
      context.strokeStyle = site.silent ? "#ff6272" : "#090d16";
      context.stroke(dot(site.silent ? 7 : 2.8));
      context.fill(dot(site.silent ? 3.6 : 2.4));
    }
    canvas.dataset.tracks = tracks.length;
  }

  #drawHighlights() {
    const canvas = byId("map-top");
    const { width, height } = canvas;
    const context = canvas.getContext("2d");
    context.clearRect(0, 0, width, height);
    context.lineCap = "round";
    for (const track of [this.#scene?.selected, this.#hovered].filter(Boolean)) {
      const path = new Path2D();
      for (const [x, y, nextX, nextY] of this.#segments(track)) {
        path.moveTo(x * width, y * height);
        path.lineTo(nextX * width + 0.01, nextY * height);
      }
      for (const [colour, thickness] of [["#ffffff", 6], ["#090d16", 3.5]]) {
        context.strokeStyle = colour;
        context.lineWidth = thickness * devicePixelRatio;
        context.globalCompositeOperation = thickness === 6 ? "source-over" : "destination-out";
        context.stroke(path);
      }
    }
  }

  #trackAt({ offsetX, offsetY }) {
    const { clientWidth, clientHeight } = byId("map");
    let [nearest, least] = [null, REACH_PX];
    for (const track of this.#scene?.tracks ?? []) {
      for (const [x, y, nextX, nextY] of this.#segments(track)) {
        const [toX, toY] = [offsetX - x * clientWidth, offsetY - y * clientHeight];
        const [dx, dy] = [(nextX - x) * clientWidth, (nextY - y) * clientHeight];
        const along = Math.min(1, Math.max(0, (toX * dx + toY * dy) / (dx * dx + dy * dy) || 0));
        const distance = Math.sqrt((toX - along * dx) ** 2 + (toY - along * dy) ** 2);
        if (distance < least) [nearest, least] = [track, distance];
      }
    }
    return nearest;
  }

  #point(event) {
    const near = (site) => {
      const [x, y] = this.#at(site.lon, site.lat).map((each) => each / devicePixelRatio);
      return Math.hypot(x - event.offsetX, y - event.offsetY) < 6;
    };
    const site = event && this.#scene?.sites.find(near);
    const track = (this.#hovered = event && !site ? this.#trackAt(event) : null);
    const tip = byId("map-tip");
    tip.hidden = !(site || track);
    byId("map-top").style.cursor = track ? "pointer" : "";
    if (!tip.hidden) {
      tip.textContent = site
        ? `${site.name}: last seen ${duration(this.#scene.end - site.last_seen)} earlier`
        : `${track.satellite} over ${track.site ?? track.prn}, ${clock(track.start)} UTC`;
      const widest = byId("map").clientWidth - tip.offsetWidth;
      tip.style.left = `${Math.max(0, Math.min(event.offsetX + 12, widest))}px`;
      tip.style.top = `${event.offsetY + 16}px`;
    }
    this.#drawHighlights();
  }
}
