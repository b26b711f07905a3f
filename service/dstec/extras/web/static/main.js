// Works out what the view selects, and hands each part of the page what it shows.

import { drawIonosphere, drawTimeline, listenToTimeline } from "./activity.js";
import { readView, step, writeAddress } from "./address.js";
import { geographyOf } from "./backdrop.js";
import { drawControls, listenToControls } from "./controls.js";
import { drawCoverage } from "./coverage.js";
import { downloadRecords, downloadTracks } from "./csv.js";
import { Fetched, Poller, queryOf } from "./daemon.js";
import { DAY_S, NOT_KNOWN, byId, clamp, clock, counted, day, keepingFocus, moment, reveal, satelliteNames, say, spelt, write } from "./dom.js";
import { listenToMap } from "./gestures.js";
import { drawState, drawTotals } from "./header.js";
import { WorldMap } from "./map.js";
import { drawAlerts, drawBroker, drawLeaderboard, drawSources, drawValidation } from "./panels.js";
import { clearArc, drawArc } from "./plot.js";
import { Camera, project, unproject } from "./projection.js";
import { SCALES, VTEC, drawLegend, lightTheme } from "./scales.js";
import { drawRanking, drawSilentBeacons, drawSite, sitesOf } from "./sites.js";

const GRID_STEP_S = 600;
const SITE_DAYS = 5;

let view = readView();
// What is on screen. The downloads hold exactly this.
let inView = []; // The tracks that the choices and the zoom leave, in the order of their ends.
let passes = []; // Those of the chosen site, in the same order.
let selected = null;
let siteOpener = null; // The control that gets the focus back when the site is closed.

const draw = keepingFocus(drawAll);
const map = new WorldMap();
const poller = new Poller(draw);
const [land, equator] = [new Fetched(setGeography), new Fetched(setGeography)];
const [arc, activity, siteActivity] = [new Fetched(draw), new Fetched(draw), new Fetched(draw)];
const siteTracks = new Fetched(draw, ({ loading }) => (loading ? 0 : 20_000));
const grid = new Fetched(draw, () => 120_000);

function setGeography() {
  if (land.value && equator.value) map.setGeography(geographyOf(land.value, equator.value));
}

function show(next) {
  view = next;
  poller.follow(view);
  draw();
}

function choose(changes, gesture) {
  if (Object.entries(changes).every(([name, value]) => view[name] === value)) return;
  const next = { ...view, ...changes };
  step(next, gesture);
  show(next);
}

function drawAll() {
  land.want("static/land.json");
  equator.want("static/magnetic-equator.json");
  const { overview, span } = poller;
  if (!overview) return drawState(poller);
  // A copy of a live view's address is still live if no data has come since.
  const isNewest = overview.newest > span.until - 60 && overview.newest <= span.until;
  if (view.copied && poller.isCurrent && isNewest) return show({ ...view, until: null, copied: null });

  for (const [code, name] of Object.entries(overview.satellite_names)) satelliteNames.set(code, name);
  const version = `${overview.activity_version} ${overview.scope}`;
  activity.want(overview.known ? `page/activity?${queryOf(span.wholeDays())}` : null, { version });
  const waiting = whyWaiting();
  const camera = new Camera(view.projection, view.zoom, ...project(view.lon, view.lat));
  const all = withRatios([...poller.tracks.values()], activity);
  const sites = sitesOf(overview.sites, all, !span.isHistory);
  const tracks = all.filter((track) => span.overlaps(track.start, track.end));
  const seen = new Set(tracks.map((track) => track.site));
  const dots = sites.filter((each) => (each.silent || seen.has(each.name)) && camera.pointOf(each));
  inView = tracks.filter((track) => camera.sees(track));

  const site = [...sites, ...overview.sites].find(({ name }) => name === view.site);
  passes = passesOver(site, version);
  // A chosen pass that cannot be found is never replaced by another.
  const picked = [...all, ...passes].find((track) => track.arc === view.arc);
  selected = view.arc ? picked : inView.findLast((track) => !site || track.site === site.name);
  const time = picked ? (picked.start + picked.end) / 2 : span.until;
  const colour = view.colour ?? (activity.value && !all.some((track) => track.ratio) ? "irregularity" : "ratio");

  map.show({ camera, time, grid: gridAt(time), tracks, sites: dots, colour, span, selected, site });
  const siteWaiting = waiting || (site && whySiteWaiting());
  const ratiosWaiting = waiting || (activity.error ? "The usual levels cannot be fetched just now." : !activity.value && "Loading…");
  drawState(poller, drawIonosphere(poller, activity));
  drawTimeline(poller, activity, view.reading);
  drawMapNotes(tracks, time, colour, waiting);
  drawSelected(picked, siteWaiting);
  drawSite({ name: view.site, site, passes, selected, waiting: siteWaiting, expired: siteTracks.value?.expired }, span);
  drawRanking(inView, span, view.arc, ratiosWaiting);
  drawControls(view, poller, map.scene, [...sites, ...overview.sites].map(({ name }) => name));
  drawTotals(overview, inView, dots, waiting);
  drawCoverage(overview, span, view.satellite);
  drawValidation(overview, inView, waiting);
  for (const drawPanel of [drawAlerts, drawSilentBeacons, drawSources, drawBroker, drawLeaderboard]) drawPanel(overview, span);
  byId("copied").hidden = !(view.copied && poller.isCurrent);
  byId("download").setAttribute("aria-disabled", !poller.isCurrent || Boolean(ratiosWaiting));
  byId("site-download").setAttribute("aria-disabled", !poller.isCurrent || Boolean(siteWaiting));
  writeAddress(view, asShown());
}

// Why the tracks are not all there, as opposed to there being none.
function whyWaiting() {
  const { overview, loading } = poller;
  if (!overview.known) return NOT_KNOWN;
  return loading && (overview.readable ? "Loading…" : "The arcs cannot be read until the broker answers.");
}

function whySiteWaiting() {
  if (siteTracks.error || siteActivity.error) return "Its passes cannot be fetched just now.";
  return (!siteActivity.value || (siteTracks.value?.loading ?? true)) && "Loading…";
}

// The view as a copy of the address should open it, however much later.
function asShown() {
  const { overview, span, isCurrent } = poller;
  if (!isCurrent || !(span.isFixed || overview.newest)) return view;
  const shown = { ...view, product: span.product, from: span.from, until: span.until, hours: 24 };
  return span.isFixed ? shown : { ...shown, copied: "live", arc: view.arc ?? selected?.arc ?? null };
}

// The tracks of the chosen satellite, or of all, in order. Each is given its ratio and usual level.
function withRatios(tracks, { value }) {
  const byArc = Object.assign({}, ...(value?.ratios ?? []));
  for (const track of tracks) [track.ratio, track.usual] = byArc[track.arc] ?? [];
  return tracks.filter(({ satellite }) => [null, satellite].includes(view.satellite)).sort((one, other) => one.end - other.end);
}

function passesOver(site, version) {
  const days = poller.span.wholeDays(SITE_DAYS);
  siteTracks.want(site ? `page/site?${queryOf({ lat: site.lat.toFixed(1), lon: site.lon.toFixed(1), ...days })}` : null, { version });
  siteActivity.want(site ? `page/activity?${queryOf(days)}` : null, { version });
  const tracks = (siteTracks.value?.tracks ?? []).filter(({ start }) => start <= poller.span.until);
  return withRatios(tracks.map((track) => ({ ...track, site: site.name })), siteActivity);
}

function gridAt(time) {
  const at = GRID_STEP_S * Math.floor(time / GRID_STEP_S);
  const { value, error } = grid.want(view.map && `page/vtec?${queryOf({ map: view.map, at })}`, { keep: true });
  const none = error?.status === 404 ? "No such map for this time" : error ? "The map cannot be fetched" : "Loading the map…";
  byId("layer-scale").hidden = !view.map;
  drawLegend("layer-scale", VTEC, value ? `${VTEC.title} at ${poller.span.when(value.time)} UTC` : none);
  return value && { ...value, key: `${value.name} ${value.time}` };
}

function drawMapNotes(tracks, time, colour, waiting) {
  const { overview, span, expired } = poller;
  const isEmpty = !overview.newest && !span.isFixed;
  write("map-span", isEmpty ? "" : [span.product, view.satellite && `${spelt(view.satellite)} only`, span.text].filter(Boolean).join(" · "));
  write("night-at", `Night at ${day(time) === span.day ? `${clock(time)} UTC` : moment(time)}`);
  drawLegend("track-scale", SCALES[colour]);
  const lost = `The stream no longer holds ${counted(expired, "arc")} of these days: they have expired or been lost.`;
  say("expired", expired && `${lost} dstec backfill publishes them again.`);
  const reasons = [
    [isEmpty, `No ${view.product ? `${view.product} ` : ""}data yet. Tracks appear here when the first file arrives.`],
    [!overview.files, `The stream has no ${view.product ? `${view.product} ` : ""}file for ${[...new Set([day(span.from), span.day])].join(" or ")}.`],
    [expired && !poller.tracks.size, "These arcs have expired."],
    [true, "No completed arc in these hours."],
  ];
  say("map-empty", waiting || (!tracks.length && reasons.find(([holds]) => holds)[1]));
}

function drawSelected(picked, waiting) {
  const { value, error } = arc.want(selected ? `page/arc/${selected.sequence}` : null);
  const none = view.arc ? "The chosen pass is not in this view. It may be of another day, or have been replaced." : "No pass is in view.";
  if (error) clearArc(error.status === 404 ? "This arc has expired." : "This arc cannot be fetched just now.");
  else if (!value) clearArc(selected ? "Loading…" : waiting || none);
  else drawArc(value, selected, poller.span);
  byId("arc-title").setAttribute("aria-live", picked ? "polite" : "off");
  byId("follow").hidden = !view.arc;
  byId("arc-download").setAttribute("aria-disabled", !value);
  byId("arc-site").hidden = !selected?.site || selected.site === view.site;
}

function stepArc(by) {
  const place = inView.findIndex((track) => track.arc === selected?.arc);
  const next = inView[place < 0 ? inView.length - 1 : clamp(place + by, 0, inView.length - 1)];
  if (next) choose({ arc: next.arc }, "arcs");
}

function look({ zoom, x, y }) {
  const [lon, lat] = unproject(x, y).map((each) => +each.toFixed(2));
  choose({ zoom: +zoom.toFixed(2), lon, lat }, "camera");
}

function openArc(id) {
  choose({ arc: id });
  reveal("arc-panel");
}

function openSite(site, id = null) {
  siteOpener = document.activeElement;
  choose({ site, arc: id });
  reveal(site ? "site-panel" : "arc-panel");
}

function closeSite() {
  choose({ site: null, arc: inView.some((track) => track.arc === view.arc) ? view.arc : null });
  [siteOpener, byId("site-choice")].find((each) => each?.matches("button, select, canvas") && each.checkVisibility())?.focus();
}

const nameOf = (...parts) => ["dstec", ...parts].filter(Boolean).join("-");

const CLICKS = {
  follow: () => choose({ arc: null }),
  "previous-arc": () => stepArc(-1),
  "next-arc": () => stepArc(1),
  "arc-site": () => openSite(selected.site, selected.arc),
  "site-close": closeSite,
  "site-plot": ({ dataset }) => dataset.arc && choose({ arc: dataset.arc }),
  ranking: (target) => {
    const track = poller.tracks.get(target.closest("button")?.value);
    if (track) openSite(track.site ?? null, track.arc);
  },
  silent: ({ value }) => value && openSite(value),
  coverage: ({ value }) => value && choose({ satellite: value === view.satellite ? null : value, arc: null }),
  download: () => {
    const region = [view.projection !== "world" && view.projection, view.zoom > 1 && "zoomed"];
    downloadTracks(nameOf(poller.span.name(), view.satellite, ...region), inView, poller.overview);
  },
  "arc-download": () => downloadRecords(arc.value),
  "site-download": () => {
    const from = poller.span.dayStart - (SITE_DAYS - 1) * DAY_S;
    downloadTracks(nameOf(poller.span.name(from), view.satellite, view.site), passes, poller.overview);
  },
};
for (const [id, action] of Object.entries(CLICKS)) {
  byId(id).addEventListener("click", ({ target }) => poller.overview && !target.matches("[aria-disabled=true]") && action(target));
}
byId("site-choice").addEventListener("change", ({ target }) => (target.value ? openSite(target.value) : closeSite()));
listenToControls(choose, () => view, poller);
listenToTimeline(poller, (reading) => choose({ reading }, "timeline"));
listenToMap(map, { look, stepArc, pickTrack: (track) => openArc(track.arc), pickSite: (site) => openSite(site.name) });
addEventListener("popstate", () => show(readView()));
lightTheme.addEventListener("change", draw);
show(view);
