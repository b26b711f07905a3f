// The header: the state of the feed, what is wrong, and the totals.

import { byId, duration, facts, fill, html, moment, say, whole, withNames, write } from "./dom.js";

// The daemon's last word on the feed is not repeated once it has been lost. `ionosphere` is the
// state of the ionosphere in a few words, for the title.
export function drawState({ overview, span, lost }, ionosphere) {
  if (!lost && !overview) return;
  const { state, tone, notices } = lost ? disconnected(overview) : headlineOf(overview, span);
  byId("state").dataset.tone = tone;
  write("connection", state);
  write("age", overview ? ageOf(overview, lost) : "");
  fill(byId("notice"), notices.map((notice) => html("p", { "data-tone": notice.tone }, withNames(notice.text))));
  document.title = [span?.isHistory ? span.day : ionosphere, state, "DORIS dSTEC"].filter(Boolean).join(" · ");
}

function ageOf({ known, newest, product, now }, lost) {
  if (!known) return "Newest record not known";
  if (!newest) return `No ${product} record`;
  return `Newest ${product} record ${lost ? `was of ${moment(newest)}` : `${duration(now - newest)} old`}`;
}

function disconnected(overview) {
  const shown = overview ? ` What you see is from ${moment(overview.now)}.` : "";
  return { state: "Disconnected", tone: "bad", notices: [{ tone: "bad", text: `Disconnected from the daemon, and trying again.${shown}` }] };
}

// A view of the past is never "Live", but a fault of the feed shows in any view.
const headlineOf = ({ headline }, span) =>
  span.isHistory && headline.state === "Live" ? { ...headline, state: "History", tone: "info" } : headline;

// `waiting` says why the tracks are not all there, if they are not.
export function drawTotals(overview, tracks, sites, waiting) {
  const silent = sites.filter((site) => site.silent).length;
  const count = (text) => (waiting ? "–" : text);
  fill(byId("totals"), facts([
    ["Satellites", count(whole(new Set(tracks.map((track) => track.satellite)).size))],
    ["Beacons", count(silent ? `${sites.length - silent} of ${sites.length}` : whole(sites.length))],
    ["Arcs in view", count(whole(tracks.length))],
    ["Alerts firing now", overview.known ? whole(overview.firing_count) : "–"],
  ]));
  const derived = overview.producer !== "CAS";
  say("origin", overview.simulated ? "Simulated or replayed data" : derived && "Derived data, not CAS's");
  const credit = derived ? "dSTEC derived by doris-dstec from DORIS RINEX of CNES and the IDS." : "dSTEC product: Chinese Academy of Sciences.";
  write("data-credit", overview.simulated ? "This is not the present ionosphere: the data is simulated, or replayed from past files." : credit);
}
