// The controls that choose the product, the time, the site, the colours and the map beneath.

import { LIVE, endGesture } from "./address.js";
import { DAY_S, byId, fill, html, isDay, seconds, write } from "./dom.js";
import { MAX_ZOOM } from "./projection.js";

const ELSEWHEN = { copied: null, arc: null, reading: null }; // These mean nothing in another span.
const CHANGES = {
  product: (product) => ({ product, ...ELSEWHEN }),
  hours: (hours) => ({ hours: Number(hours), copied: null }),
  projection: (projection) => ({ projection, zoom: 1, lon: 0, lat: 0 }),
  colour: (colour) => ({ colour }),
};

// `choose(changes, gesture)` changes the view, and `currentView()` gives it.
export function listenToControls(choose, currentView, poller) {
  const on = (id, event, action) => byId(id).addEventListener(event, ({ target }) => poller.span && action(target));
  // Another day is shown whole, unless a few of its hours have been chosen.
  const goTo = (date) => {
    if (!isDay(date)) return; // A year that is half typed is a change too.
    const { until, hours } = currentView();
    const isShort = hours <= 6;
    const timeOfDay = (isShort && until % DAY_S) || DAY_S;
    choose({ until: seconds(date) + timeOfDay, hours: isShort ? hours : 24, ...ELSEWHEN });
  };
  for (const group of document.querySelectorAll("[data-choice]")) {
    group.addEventListener("click", ({ target }) => target.value && choose(CHANGES[group.dataset.choice](target.value)));
  }
  on("previous-day", "click", () => goTo(poller.overview.days.previous));
  on("next-day", "click", () => goTo(poller.overview.days.next));
  on("day", "change", ({ value }) => goTo(value));
  on("layer", "change", ({ value }) => choose({ map: value || null }));
  on("until-slider", "input", ({ valueAsNumber }) => choose({ until: poller.span.dayStart + 60 * valueAsNumber, ...ELSEWHEN }, "slider"));
  on("until-slider", "change", endGesture);
  for (const id of ["live", "copied-live"]) byId(id).addEventListener("click", () => choose(LIVE));
  document.addEventListener("click", ({ target }) => closeHelp(target.closest(".help")));
  document.addEventListener("keydown", ({ key }) => key === "Escape" && closeHelp(null));
}

function closeHelp(but) {
  for (const help of document.querySelectorAll(".help")) if (help !== but) help.open = false;
}

function drawSelect(id, none, values, chosen, textOf) {
  const all = [...new Set([...values, chosen].filter(Boolean))];
  fill(byId(id), [html("option", { value: "" }, none), ...all.map((value) => html("option", { value }, textOf(value)))]);
  if (byId(id).value !== (chosen ?? "")) byId(id).value = chosen ?? "";
  byId(id).hidden = !all.length;
}

export function drawControls(view, { overview, span, isCurrent }, { camera, colour }, siteNames) {
  const chosen = { ...view, product: view.product ?? span.product, colour };
  for (const button of document.querySelectorAll("[data-choice] button")) {
    button.setAttribute("aria-pressed", button.value === String(chosen[button.parentNode.dataset.choice]));
  }
  // A control is left alone while it is being moved or typed in.
  const setValue = (id, value) => {
    const isInUse = byId(id).matches(":active") || !isCurrent || (id === "day" && byId(id).matches(":focus") && !isDay(byId(id).value));
    if (!isInUse && byId(id).value !== String(value)) byId(id).value = value;
  };
  setValue("day", span.day);
  setValue("until-slider", (span.until - span.dayStart) / 60);
  byId("until-slider").setAttribute("aria-valuetext", `${span.day} ${span.clock} UTC`);
  write("until-text", `${span.clock} UTC`);
  byId("previous-day").setAttribute("aria-disabled", !overview.days.previous);
  byId("next-day").setAttribute("aria-disabled", !overview.days.next);
  byId("live").setAttribute("aria-pressed", Object.entries({ ...LIVE, product: view.product && "NRT" }).every(([name, value]) => view[name] === value));

  drawSelect("layer", "No map beneath", overview.layers, view.map, (name) => `Map: ${name}`);
  drawSelect("site-choice", "Choose a site", siteNames.toSorted(new Intl.Collator("en").compare), view.site, String);
  byId("roti-warning").hidden = view.colour !== "roti";
  byId("equator-key").hidden = camera.projection !== "world";
  byId("zoom-in").setAttribute("aria-disabled", camera.zoom === MAX_ZOOM);
  byId("zoom-out").setAttribute("aria-disabled", camera.zoom === 1);
  byId("map").dataset.projection = camera.projection;
  byId("map-top").classList.toggle("zoomed", camera.zoom > 1);
}
