// The hours that the view has chosen, which every panel follows, and the time axis over them.

import { clamp, clock, day, html, moment, seconds } from "./dom.js";

const HOUR_S = 3600;

export class Span {
  constructor(view, overview) {
    // A file's day is one of GPS time, which begins a few seconds before midnight.
    const [start, end] = [overview.start, overview.end].map((time) => (overview.day ? 60 * Math.round(time / 60) : time));
    this.until = view.until ? clamp(seconds(view.until), start + 600, end) : end;
    this.from = Math.max(start, this.until - view.hours * HOUR_S);
    this.day = overview.day ?? day(this.until);
    this.clock = day(this.until) > this.day ? "24:00" : clock(this.until);
    this.now = overview.now;
    this.isHistory = Boolean(overview.day) || this.until < end || overview.product !== "NRT";
    this.isWholeDay = Boolean(overview.day) && !view.until && view.hours === "24";
  }

  overlaps = (start, end) => start <= this.until && end >= this.from;

  get text() {
    const { from, until } = this;
    if (day(from) === this.day) return `${this.day} ${clock(from)} to ${this.clock} UTC`;
    return `${day(from)} ${clock(from)} to ${moment(until)}`;
  }

  // The style that lays an element over a stretch of a timeline.
  stretch(start, end) {
    const [left, right] = [start, end].map((time) => this.#percent(time));
    return `left: ${left.toFixed(2)}%; width: ${(right - left).toFixed(2)}%`;
  }

  // The ticks beneath a timeline. Midnight gives the date.
  axis() {
    const step = [600, 1800, HOUR_S].find((each) => this.until - this.from <= 8 * each) ?? 3 * HOUR_S;
    const axis = html("div", { class: "axis" });
    for (let time = Math.ceil(this.from / step) * step; time < this.until; time += step) {
      const attributes = { class: (time / step) % 2 ? "minor" : "", style: `left: ${this.#percent(time).toFixed(1)}%` };
      axis.append(html("span", attributes, time % 86400 ? clock(time) : new Date(time * 1000).toUTCString().slice(5, 11)));
    }
    return axis;
  }

  #percent(time) {
    return (100 * (clamp(time, this.from, this.until) - this.from)) / (this.until - this.from);
  }
}
