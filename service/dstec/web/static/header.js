// The header: the state of the feed, what is wrong with it, and the totals.

import { byId, duration, facts, fill, html, moment, whole, write } from "./dom.js";

const STALE_MS = 15_000;

// The daemon's last word is not repeated once the daemon has been lost, or has not been heard.
export function drawState({ overview, lost, heardAt }) {
  const silence = Date.now() - heardAt;
  const gone = lost || (overview && silence > STALE_MS && !document.hidden);
  if (!gone && !overview) return;
  const shown = overview ? ` What you see is from ${moment(overview.now)}.` : "";
  const { state, tone, notices } = gone
    ? { state: "Disconnected", tone: "bad", notices: [{ tone: "bad", text: `Disconnected from the daemon, and trying again.${shown}` }] }
    : overview.headline;
  const newest = overview?.newest;
  const age = newest && duration(overview.now + silence / 1000 - newest);
  byId("state").dataset.tone = tone;
  write("connection", state);
  write("age", age ? `Newest ${overview.product} record ${age} old` : overview ? `No ${overview.product} record` : "");
  document.title = `${state} · DORIS dSTEC`;
  fill(byId("notice"), notices.map((notice) => html("p", { "data-tone": notice.tone }, notice.text)));
}

export function drawTotals(overview, tracks, sites) {
  const silent = sites.filter((site) => site.silent).length;
  fill(byId("totals"), facts([
    ["Satellites", whole(new Set(tracks.map((track) => track.satellite)).size)],
    ["Beacons", silent ? `${sites.length - silent} of ${sites.length}` : whole(sites.length)],
    ["Arcs in view", whole(tracks.length)],
    ["Alerts", whole(overview.firing_count)],
  ]));
  byId("simulated").hidden = !overview.simulated;
  const derived = overview.producer !== "CAS";
  byId("derived").hidden = !derived;
  const credit = derived ? "dSTEC derived by doris-dstec from DORIS RINEX of CNES and the IDS." : "dSTEC product: Chinese Academy of Sciences.";
  write("data-credit", overview.simulated ? "Orbits, ionosphere and maps are simulated." : credit);
}
