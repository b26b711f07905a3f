// The controls that choose the product, the time, the colours and the map beneath.

import { byId, clock, day, fill, html, write } from "./dom.js";
import { MAX_ZOOM } from "./projection.js";

const MINUTES = 1440;
const ELSEWHEN = { until: null, arc: null }; // These mean nothing on another day or product.
const RESETS = { product: ELSEWHEN, projection: { zoom: 1, lon: 0, lat: 0 } };

// `choose(changes, isStep)` changes the view. `current()` gives the overview.
export function listenToControls(choose, current) {
  const on = (id, event, action) => byId(id).addEventListener(event, ({ target }) => current() && action(target));
  const goTo = (date) => choose({ day: date, ...ELSEWHEN });
  for (const group of document.querySelectorAll("[data-choice]")) {
    const name = group.dataset.choice;
    group.addEventListener("click", ({ target }) => {
      if (target.value) choose({ [name]: target.value, ...RESETS[name] });
    });
  }
  on("previous-day", "click", () => goTo(current().days.previous));
  on("next-day", "click", () => goTo(current().days.next));
  on("latest", "click", () => goTo(null));
  // A year that is half typed is a change too.
  on("day", "change", ({ value }) => (!value || (value >= "1980" && value.length === 10 && value < "2201")) && goTo(value || null));
  on("layer", "change", ({ value }) => choose({ map: value || null }));
  on("until-slider", "input", ({ valueAsNumber }) => {
    const time = 600 * Math.round((current().start + 60 * valueAsNumber) / 600);
    choose({ until: valueAsNumber < MINUTES ? `${day(time)}T${clock(time)}Z` : null, arc: null }, false);
  });
  document.addEventListener("click", ({ target }) => closeHelp(target.closest(".help")));
  document.addEventListener("keydown", ({ key }) => key === "Escape" && closeHelp(null));
}

function closeHelp(but) {
  for (const help of document.querySelectorAll(".help")) if (help !== but) help.open = false;
}

export function drawControls(view, overview, span, { camera, colour }) {
  const chosen = { ...view, product: view.product ?? overview.product, colour };
  for (const button of document.querySelectorAll("[data-choice] button")) {
    button.setAttribute("aria-pressed", button.value === chosen[button.parentNode.dataset.choice]);
  }
  const { first, last, previous, next } = overview.days;
  const setValue = (id, value) => document.activeElement === byId(id) || (byId(id).value = value);
  Object.assign(byId("day"), byId("day").min === (first ?? "") && byId("day").max === (last ?? "") ? {} : { min: first ?? "", max: last ?? "" });
  setValue("day", view.day ?? span.day);
  byId("previous-day").disabled = !previous;
  byId("next-day").disabled = !next;
  byId("latest").setAttribute("aria-pressed", !view.day && !view.until);
  setValue("until-slider", (span.until - overview.start) / 60);
  byId("until-slider").setAttribute("aria-valuetext", `${span.day} ${span.clock} UTC`);
  write("until-text", `${span.clock} UTC`);

  const layers = [...new Set([...overview.layers, view.map].filter(Boolean))];
  byId("layer").hidden = !layers.length;
  fill(byId("layer"), ["", ...layers].map((value) => html("option", { value }, value ? `Map: ${value}` : "No map beneath")));
  if (byId("layer").value !== (view.map ?? "")) byId("layer").value = view.map ?? "";
  byId("roti-warning").hidden = view.colour !== "roti";
  byId("equator-key").hidden = camera.projection !== "world";
  byId("zoom-in").setAttribute("aria-disabled", camera.zoom === MAX_ZOOM);
  byId("zoom-out").setAttribute("aria-disabled", camera.zoom === 1);
  byId("map-top").classList.toggle("zoomed", camera.zoom > 1);
}
