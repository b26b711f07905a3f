// Works out what the view in the address selects, and hands each part of the page what it shows.

import { drawTimeline } from "./activity.js";
import { readView, writeView } from "./address.js";
import { geographyOf } from "./backdrop.js";
import { drawControls, listenToControls } from "./controls.js";
import { drawCoverage } from "./coverage.js";
import { downloadRecords, downloadTracks } from "./csv.js";
import { Fetched, Poller, queryOf } from "./daemon.js";
import { byId, clamp, clock, counted, day, moment, satelliteNames, say, seconds, spelt, write } from "./dom.js";
import { listenToMap } from "./gestures.js";
import { drawState, drawTotals } from "./header.js";
import { WorldMap } from "./map.js";
import { drawAlerts, drawLeaderboard, drawSources, drawValidation } from "./panels.js";
import { clearArc, drawArc } from "./plot.js";
import { Camera, project, unproject } from "./projection.js";
import { SCALES, VTEC, drawLegend, lightTheme } from "./scales.js";
import { drawRanking, drawSite, sitesOf } from "./sites.js";
import { Span } from "./span.js";

const GRID_STEP_S = 600;

let view = readView();
let inView = []; // The tracks that the choices and the zoom leave, in the order of their ends.
let selected = null;
let span = null;
let ratios = new Map(); // Of the passes to their sites' usual levels, by arc.

const map = new WorldMap();
const poller = new Poller(draw);
const [land, equator, arc] = [setGeography, setGeography, draw].map((onChange) => new Fetched(onChange));
const history = new Fetched(draw, ({ loading }) => (loading ? 0 : 20_000));
const grid = new Fetched(draw, () => 120_000);
const activity = new Fetched(() => {
  const files = (activity.value?.ratios ?? []).flatMap(Object.entries);
  ratios = new Map(files.flatMap(([prefix, byLabel]) => Object.entries(byLabel).map(([label, ratio]) => [prefix + label, ratio])));
  draw();
});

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
  const { overview } = poller;
  if (!overview) return drawState(poller);
  // A bookmarked time that the latest day has left behind is shown on its own day.
  if (view.until && !view.day && !overview.day && seconds(view.until) < overview.start - 60) return choose({ day: day(seconds(view.until) - 60) }, false);

  for (const [code, name] of Object.entries(overview.satellite_names)) satelliteNames.set(code, name);
  span = new Span(view, overview);
  activity.want(`page/activity?${queryOf({ product: overview.product, day: overview.day })}`, true, `${overview.activity_version} ${overview.scope}`);
  const camera = new Camera(view.projection, view.zoom, ...project(view.lon, view.lat));
  const all = [...poller.tracks.values()].sort((one, other) => one.end - other.end);
  for (const track of all) track.ratio = ratios.get(track.arc);
  const sites = sitesOf(overview.sites, all, !span.isHistory);
  const tracks = all.filter(({ start, end, satellite }) => span.overlaps(start, end) && [null, satellite].includes(view.satellite));
  const seen = new Set(tracks.map((track) => track.site));
  const dots = sites.filter((each) => (each.silent || seen.has(each.name)) && camera.pointOf(each));
  inView = tracks.filter((track) => camera.sees(track));

  const site = [...sites, ...overview.sites].find(({ name }) => name === view.site);
  const place = site && queryOf({ lat: site.lat.toFixed(1), lon: site.lon.toFixed(1), product: overview.product, day: view.day });
  history.want(site ? `page/site?${place}` : null);
  const picked = poller.tracks.get(view.arc) ?? history.value?.tracks.find((pass) => pass.arc === view.arc);
  selected = picked ?? inView.findLast((track) => !site || track.site === site.name);
  const time = picked ? (picked.start + picked.end) / 2 : span.until;
  const colour = view.colour ?? (ratios.size ? "ratio" : "irregularity");

  map.show({ camera, time, grid: gridAt(time), tracks, sites: dots, colour, span, selected, site });
  drawState(poller, span, activity);
  drawTimeline(activity.value?.readings ?? [], span);
  drawMapNotes(overview, tracks, time, colour);
  drawSelected(picked);
  drawSite(view.site, site, history, ratios, span, selected?.arc);
  drawRanking(inView, span, view.arc);
  drawControls(view, overview, span, map.scene);
  drawTotals(overview, inView, dots);
  drawCoverage(overview, span, view.satellite);
  drawValidation(overview, inView);
  for (const drawPanel of [drawAlerts, drawSources, drawLeaderboard]) drawPanel(overview, span);
}

function gridAt(time) {
  const at = GRID_STEP_S * Math.floor(time / GRID_STEP_S);
  const { value, error } = grid.want(view.map && `page/vtec?${queryOf({ map: view.map, at })}`, true);
  const none = error?.status === 404 ? "No such map for this time" : error ? "The map cannot be fetched" : "Loading the map…";
  byId("layer-scale").hidden = !view.map;
  drawLegend("layer-scale", VTEC, value ? `${VTEC.title} at ${clock(value.time)} UTC` : none);
  return value && { ...value, key: `${value.name} ${value.time}` };
}

function drawMapNotes(overview, tracks, time, colour) {
  const { expired, loading } = poller;
  write("map-span", overview.files ? [overview.product, view.satellite && `${spelt(view.satellite)} only`, span.text].filter(Boolean).join(" · ") : "");
  write("night-at", `Night at ${day(time) === span.day ? `${clock(time)} UTC` : moment(time)}`);
  drawLegend("track-scale", SCALES[colour]);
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
  else if (value.arc === selected.arc) drawArc(value, selected);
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
  download: () => downloadTracks(`dstec-${poller.overview.product}-${span.day}`, inView, poller.overview),
  "arc-download": () => downloadRecords(arc.value),
  "site-download": () => {
    const passes = (history.value?.tracks ?? []).map((pass) => ({ ...pass, site: view.site, ratio: ratios.get(pass.arc) }));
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
setInterval(() => drawState(poller, span, activity), 1000);
poller.follow(view.product, view.day);
draw();
