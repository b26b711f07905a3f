// The span of time in view, from which every panel and download is drawn, and the axis over it.

import { DAY_S, HOUR_S, clamp, clock, day, dayAndMonth, html, minute, moment } from "./dom.js";

export class Span {
  // The daemon works out the span that a view means. `asked` is what it was given.
  constructor({ product, start, end, now }, asked) {
    Object.assign(this, { product, from: start, until: end, now });
    this.isFixed = asked.until !== null;
    this.isHistory = this.isFixed || product !== "NRT";
    // Midnight is the end of the day before.
    this.day = day(end - 1);
    this.dayStart = DAY_S * Math.floor((end - 1) / DAY_S);
    this.clock = end % DAY_S ? clock(end) : "24:00";
    this.isWholeDay = start === this.dayStart && end === start + DAY_S;
  }

  overlaps = (start, end) => start <= this.until && end >= this.from;

  // A query for the whole days that the span touches, or for so many days that end with it. It
  // stays the same while the span moves within them.
  wholeDays(count = day(this.from) === this.day ? 1 : 2) {
    return { product: this.product, until: this.dayStart + DAY_S, length_s: count * DAY_S };
  }

  get text() {
    const { from, until } = this;
    if (day(from) === this.day) return `${this.day} ${clock(from)} to ${this.clock} UTC`;
    return `${day(from)} ${clock(from)} to ${moment(until)}`;
  }

  // For the name of a download, such as NRT-20240510T1900Z-20240511T0100Z.
  name = (from = this.from) => [this.product, ...[from, this.until].map((time) => minute(time).replace(/[-:]/g, ""))].join("-");

  // A time in or near the span, with its date only where that could be mistaken.
  when = (time) => (day(this.from) === this.day && day(time) === this.day ? clock(time) : `${dayAndMonth(time)} ${clock(time)}`);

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
      const attributes = { class: (time / step) % 2 || this.#percent(time) < 4 ? "minor" : "", style: `left: ${this.#percent(time).toFixed(1)}%` };
      axis.append(html("span", attributes, time % DAY_S ? clock(time) : dayAndMonth(time)));
    }
    return axis;
  }

  #percent(time) {
    return (100 * (clamp(time, this.from, this.until) - this.from)) / (this.until - this.from);
  }
}
