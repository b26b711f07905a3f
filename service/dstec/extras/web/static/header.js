// The header: the state of the ionosphere and of the feed, what is wrong, and the totals.

import { drawIonosphere } from "./activity.js";
import { byId, duration, facts, fill, html, moment, whole, write } from "./dom.js";

const STALE_MS = 15_000;

// It is drawn every second, so that ages grow even when the daemon is silent. The daemon's last
// word on the feed is not repeated once it has been lost. `activity` is a Fetched.
export function drawState({ overview, lost, heardAt }, span, activity) {
  const silence = Date.now() - heardAt;
  const gone = lost || (overview && silence > STALE_MS && !document.hidden);
  if (!gone && !overview) return;
  const now = overview?.now + silence / 1000;
  const { state, tone, notices } = gone ? disconnected(overview) : headlineOf(overview, span);
  const age = overview?.newest && duration(now - overview.newest);
  byId("state").dataset.tone = tone;
  write("connection", state);
  write("age", age ? `Newest ${overview.product} record ${age} old` : overview ? `No ${overview.product} record` : "");
  fill(byId("notice"), notices.map((notice) => html("p", { "data-tone": notice.tone }, notice.text)));
  const level = overview && drawIonosphere(overview, activity, span, now);
  document.title = [span?.isHistory ? span.day : level, state, "DORIS dSTEC"].filter(Boolean).join(" · ");
}

function disconnected(overview) {
  const shown = overview ? ` What you see is from ${moment(overview.now)}.` : "";
  return { state: "Disconnected", tone: "bad", notices: [{ tone: "bad", text: `Disconnected from the daemon, and trying again.${shown}` }] };
}

// A view of the past is never "Live", but a fault of the feed shows in any view.
const headlineOf = ({ headline }, span) =>
  span.isHistory && headline.state === "Live" ? { ...headline, state: "History", tone: "info" } : headline;

export function drawTotals(overview, tracks, sites) {
  const silent = sites.filter((site) => site.silent).length;
  fill(byId("totals"), facts([
    ["Satellites", whole(new Set(tracks.map((track) => track.satellite)).size)],
    ["Beacons", silent ? `${sites.length - silent} of ${sites.length}` : whole(sites.length)],
    ["Arcs in view", whole(tracks.length)],
    ["Alerts firing now", whole(overview.firing_count)],
  ]));
  byId("simulated").hidden = !overview.simulated;
  const derived = overview.producer !== "CAS";
  byId("derived").hidden = !derived;
  const credit = derived ? "dSTEC derived by doris-dstec from DORIS RINEX of CNES and the IDS." : "dSTEC product: Chinese Academy of Sciences.";
  write("data-credit", overview.simulated ? "Orbits, ionosphere, storm and maps are simulated." : credit);
}
