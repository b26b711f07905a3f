// Polls the daemon, keeps the tracks, and hands each part of the page what it shows.

import { drawCoverage } from "./coverage.js";
import { byId, clock, day } from "./dom.js";
import { WorldMap } from "./map.js";
import { drawAlerts, drawScores, drawTotals, drawValidation } from "./panels.js";
import { clearArc, drawArc } from "./plot.js";
import { SCALES, drawLegend } from "./scales.js";

const POLL_MS = 2000;
const LOADING_POLL_MS = 400;

const tracks = new Map();
const choices = { "colour-by": "dstec", hours: "24", satellite: null, arc: null };
let [overview, position, loading, plotted, hasLand] = [null, 0, true, null, false];

const map = new WorldMap((track) => choose("arc", track.arc));

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(8000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

function choose(name, value) {
  choices[name] = value;
  if (overview) draw();
}

function setConnection(state, label, notice = "") {
  byId("connection").dataset.state = state;
  byId("connection").textContent = label;
  byId("notice").textContent = notice;
  byId("notice").hidden = !notice;
}

function take({ overview: latest, changes }) {
  const replaced = overview?.stream && latest.stream && latest.stream !== overview.stream;
  overview = latest;
  if (replaced) {
    tracks.clear();
    [position, loading, plotted] = [0, true, null];
    return;
  }
  for (const track of changes.tracks) tracks.set(track.arc, track);
  for (const track of tracks.values()) {
    if (!track.points.length || track.end < changes.since) tracks.delete(track.arc);
  }
  [position, loading] = [changes.position, changes.loading];
}

function draw() {
  const since = choices.hours === "24" ? -Infinity : overview.end - choices.hours * 3600;
  const shown = [...tracks.values()].filter(
    (track) => track.end >= since && [null, track.satellite].includes(choices.satellite),
  );
  const newest = shown.reduce((best, track) => (best?.end >= track.end ? best : track), null);
  const selected = tracks.get(choices.arc) ?? newest;
  const scale = SCALES[choices["colour-by"]];
  const { sites, end } = overview;
  map.show({ tracks: shown, sites, end, scale, byRoti: scale === SCALES.roti, selected });
  drawLegend(scale);
  drawTotals(overview, tracks.size);
  drawCoverage(overview, choices.satellite);
  drawAlerts(overview);
  drawScores(overview.scores);
  drawValidation(overview);
  plot(selected);

  const only = choices.satellite ? `${choices.satellite} only, ` : "";
  byId("map-span").textContent = tracks.size ? `${only}to ${day(end)} ${clock(end)} UTC` : "";
  byId("map-empty").hidden = shown.length > 0;
  byId("map-empty").textContent = emptiness();
  byId("follow").hidden = !tracks.has(choices.arc);
  byId("simulated").hidden = !overview.simulated;
  byId("data-credit").textContent = overview.simulated
    ? "Orbits, ionosphere and maps are simulated."
    : "dSTEC product: Chinese Academy of Sciences.";
}

function emptiness() {
  if (!overview.feeds.length) return "No data yet. Tracks appear here when the first file arrives.";
  if (loading) return "Loading arcs…";
  return "No completed arc in this time span.";
}

async function plot(track) {
  if (!track) clearArc("Click a track on the map to plot its arc.");
  if (track?.sequence === plotted) return;
  const wanted = (plotted = track?.sequence);
  try {
    const arc = track && (await get(`page/arc/${wanted}`));
    if (arc && wanted === plotted) drawArc(arc);
  } catch {
    if (wanted !== plotted) return;
    clearArc("This arc cannot be fetched just now.");
    plotted = null;
  }
}

async function poll() {
  let view = null;
  try {
    if (!hasLand) map.setLand((await get("static/land.json")).rings);
    hasLand = true;
    view = await get(`page/view?after=${position}`);
  } catch {
    const since = overview ? ` What you see is from ${clock(overview.now)} UTC.` : "";
    setConnection("lost", "Disconnected", `Disconnected from the daemon, and trying again.${since}`);
  }
  setTimeout(poll, view?.changes.loading && view.overview.ready ? LOADING_POLL_MS : POLL_MS);
  if (!view) return;
  take(view);
  if (overview.ready) setConnection("live", "Live");
  else setConnection("lost", "No broker", "The daemon cannot reach its broker, so nothing new arrives.");
  draw();
}

for (const id of ["colour-by", "hours"]) {
  byId(id).addEventListener("click", ({ target }) => {
    if (!target.value) return;
    for (const button of byId(id).children) button.setAttribute("aria-pressed", button === target);
    choose(id, target.value);
  });
}
byId("coverage").addEventListener("click", ({ target }) => {
  const satellite = target.closest("button")?.value;
  if (satellite) choose("satellite", satellite === choices.satellite ? null : satellite);
});
byId("follow").addEventListener("click", () => choose("arc", null));
drawLegend(SCALES.dstec);
poll();
