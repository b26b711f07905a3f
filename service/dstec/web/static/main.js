// Works out what the view in the address selects, and hands each part of the page what it shows.

import { readView, writeView } from "./address.js";
import { geographyOf } from "./backdrop.js";
import { drawControls, listenToControls } from "./controls.js";
import { drawCoverage } from "./coverage.js";
import { downloadRecords, downloadTracks } from "./csv.js";
import { Fetched, Poller, queryOf } from "./daemon.js";
import { byId, clamp, clock, counted, day, moment, say, seconds, write } from "./dom.js";
import { listenToMap } from "./gestures.js";
import { drawState, drawTotals } from "./header.js";
import { WorldMap } from "./map.js";
import { drawAlerts, drawLeaderboard, drawSources, drawValidation } from "./panels.js";
import { clearArc, drawArc } from "./plot.js";
import { Camera, project, unproject } from "./projection.js";
import { SCALES, VTEC, drawLegend, lightTheme } from "./scales.js";
import { drawRanking, drawSite, sitesOf } from "./sites.js";

const GRID_STEP_S = 600;

let view = readView();
let inView = []; // The tracks that the choices and the zoom leave, in the order of their ends.
let selected = null;

const map = new WorldMap();
const poller = new Poller(draw);
const [land, equator, arc] = [setGeography, setGeography, draw].map((onChange) => new Fetched(onChange));
const history = new Fetched(draw, ({ loading }) => (loading ? 0 : 20_000));
const grid = new Fetched(draw, () => 120_000);

function setGeography() {
  if (land.value && equator.value) map.setGeography(geographyOf(land.value, equator.value));
}

function choose(changes, isStep = true) {
  writeView(Object.assign(view, changes), isStep);
  poller.follow(view.product, view.day);
  draw();
}

function draw() {
  land.want("static/land.json");
  equator.want("static/magnetic-equator.json");
  drawState(poller);
  const { overview } = poller;
  if (!overview) return;

  const camera = new Camera(view.zoom, ...project(view.lon, view.lat));
  const until = view.until ? clamp(seconds(view.until), overview.start, overview.end) : overview.end;
  const all = [...poller.tracks.values()].sort((one, other) => one.end - other.end);
  const sites = sitesOf(overview.sites, all, !view.day);
  const tracks = all.filter(
    ({ start, end, satellite }) =>
      start <= until && end >= until - view.hours * 3600 && [null, satellite].includes(view.satellite),
  );
  inView = tracks.filter((track) => camera.sees(track));

  const site = [...sites, ...overview.sites].find(({ name }) => name === view.site);
  const place = site && queryOf({ lat: site.lat.toFixed(1), lon: site.lon.toFixed(1), product: overview.product, day: view.day });
  history.want(site ? `page/site?${place}` : null);
  const picked = poller.tracks.get(view.arc) ?? history.value?.tracks.find((pass) => pass.arc === view.arc);
  selected = picked ?? inView.findLast((track) => !site || track.site === site.name);
  const time = picked ? (picked.start + picked.end) / 2 : until;

  map.show({ camera, time, grid: gridAt(time), tracks, sites, colour: view.colour, end: until, selected, site });
  drawMapNotes(overview, tracks, until, time);
  drawSelected(picked);
  drawSite(view.site, site, history, overview, selected?.arc);
  drawRanking(inView, view.arc);
  drawControls(view, overview, until, camera);
  drawTotals(overview, inView, sites);
  drawCoverage(overview, view.satellite);
  for (const drawPanel of [drawAlerts, drawSources, drawLeaderboard, drawValidation]) drawPanel(overview);
}

function gridAt(time) {
  const at = GRID_STEP_S * Math.floor(time / GRID_STEP_S);
  const { value, error } = grid.want(view.map && `page/vtec?${queryOf({ map: view.map, at })}`, true);
  const none = error?.status === 404 ? "No such map for this time" : error ? "The map cannot be fetched" : "Loading the map…";
  byId("layer-scale").hidden = !view.map;
  drawLegend("layer-scale", VTEC, value ? `${VTEC.title} at ${clock(value.time)} UTC` : none);
  return value && { ...value, key: `${value.name} ${value.time}` };
}

function drawMapNotes(overview, tracks, until, time) {
  const { expired, loading } = poller;
  const span = view.day && !view.until && view.hours === "24" ? view.day : `${view.hours} h to ${moment(until)}`;
  write("map-span", overview.files ? [overview.product, view.satellite && `${view.satellite} only`, span].filter(Boolean).join(" · ") : "");
  write("night-at", `Night at ${day(time) === day(until - 60) ? `${clock(time)} UTC` : moment(time)}`);
  drawLegend("track-scale", SCALES[view.colour]);
  const part = poller.tracks.size ? "Part of this day has" : "This day has";
  const cure = "dstec backfill publishes them again.";
  say("expired", expired && `${part} expired or been lost: the stream no longer holds ${counted(expired, "arc")}. ${cure}`);
  const reasons = [
    [!overview.feeds.length && !view.product, "No data yet. Tracks appear here when the first file arrives."],
    [!overview.files, `The stream has no ${overview.product} file${view.day ? ` for ${view.day}` : ""}.`],
    [loading, overview.readable ? "Loading arcs…" : "The arcs cannot be read until the broker answers."],
    [expired && !poller.tracks.size, "These arcs have expired."],
    [true, "No completed arc in this time span."],
  ];
  say("map-empty", !tracks.length && reasons.find(([holds]) => holds)[1]);
}

function drawSelected(picked) {
  const { value, error } = arc.want(selected ? `page/arc/${selected.sequence}` : null, true);
  if (error) clearArc(error.status === 404 ? "This arc has expired." : "This arc cannot be fetched just now.");
  else if (!value) clearArc(selected ? "Loading…" : "Click a track on the map to plot its arc.");
  else if (value.arc === selected.arc) drawArc(value, selected.site);
  byId("arc-title").setAttribute("aria-live", picked ? "polite" : "off");
  byId("follow").hidden = !view.arc;
  byId("arc-download").hidden = !value;
  byId("arc-site").hidden = !selected?.site || Boolean(view.site && history.value?.tracks.some((pass) => pass.arc === selected.arc));
}

function stepArc(by) {
  const place = inView.findIndex((track) => track.arc === selected?.arc);
  const next = inView[place < 0 ? inView.length - 1 : clamp(place + by, 0, inView.length - 1)];
  if (next) choose({ arc: next.arc }, false);
}

function look({ zoom, x, y }) {
  const [lon, lat] = unproject(x, y).map((each) => +each.toFixed(2));
  choose({ zoom: +zoom.toFixed(2), lon, lat }, false);
}

const CLICKS = {
  follow: () => choose({ arc: null }),
  "previous-arc": () => stepArc(-1),
  "next-arc": () => stepArc(1),
  "arc-site": () => choose({ site: selected.site, arc: selected.arc }),
  "site-close": () => choose({ site: null }),
  "site-plot": ({ dataset }) => dataset.arc && choose({ arc: dataset.arc }),
  ranking: (target) => {
    const track = poller.tracks.get(target.closest("button")?.value);
    if (track) choose({ arc: track.arc, site: track.site ?? null });
  },
  coverage: (target) => {
    const satellite = target.closest("button")?.value;
    if (satellite) choose({ satellite: satellite === view.satellite ? null : satellite });
  },
  download: () => downloadTracks(`dstec-${poller.overview.product}-${view.day ?? day(poller.overview.end)}`, inView, poller.overview),
  "arc-download": () => downloadRecords(arc.value),
  "site-download": () => {
    const passes = (history.value?.tracks ?? []).map((pass) => ({ ...pass, site: view.site }));
    downloadTracks(`dstec-${view.site}`, passes.sort((one, other) => one.end - other.end), poller.overview);
  },
};
for (const [id, action] of Object.entries(CLICKS)) {
  byId(id).addEventListener("click", ({ target }) => poller.overview && action(target));
}
listenToControls(choose, () => poller.overview);
listenToMap(map, {
  look,
  stepArc,
  pickTrack: (track) => choose({ arc: track.arc }),
  pickSite: (site) => choose({ site: site.name, arc: null }),
});
addEventListener("popstate", () => {
  view = readView();
  poller.follow(view.product, view.day);
  draw();
});
lightTheme.addEventListener("change", draw);
setInterval(() => drawState(poller), 1000);
poller.follow(view.product, view.day);
draw();
