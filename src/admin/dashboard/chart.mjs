// The bill over time, under what it would have been with no cache.
//
// It is a slider: the pointer or the arrow keys choose the time that the legend reads out.

/** @import {Point} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
import { byId, html, show, svg } from "./dom.mjs";
import { moment, rounded } from "./format.mjs";

/** @typedef {{time: number, spent: number, uncached: number}} Reading */

export class Chart {
  #element = byId("chart");
  /** @type {Reading[]} */
  #readings = [];
  /** @type {Money | undefined} */
  #money;
  /** @type {number | null} From 0 at the first reading to 1 at the last; null follows the last. */
  #cursor = null;

  constructor() {
    this.#element.addEventListener("pointermove", (event) => {
      const { left, width } = this.#element.getBoundingClientRect();
      this.#point((event.clientX - left) / width);
    });
    this.#element.addEventListener("keydown", (event) => {
      const steps = STEPS.get(event.key);
      if (!steps || event.altKey || event.metaKey) return;
      event.preventDefault();
      this.#point((this.#cursor ?? 1) + steps / Math.max(this.#readings.length - 1, 1));
    });
    for (const leaving of ["pointerleave", "blur"]) {
      this.#element.addEventListener(leaving, () => this.#point(null));
    }
  }

  /** @type {(history: Point[], money: Money) => void} */
  update(history, money) {
    this.#readings = history.map(({ time, cost, saved }) => ({
      time: Date.parse(time),
      spent: cost,
      uncached: cost + saved,
    }));
    this.#money = money;
    this.#draw();
  }

  /** @param {number | null} place */
  #point(place) {
    this.#cursor = place === null ? null : Math.min(Math.max(place, 0), 1);
    this.#draw();
  }

  #draw() {
    const [readings, money] = [this.#readings, this.#money];
    const index = Math.round((this.#cursor ?? 1) * (readings.length - 1));
    const [first, chosen, last] = [readings[0], readings[index], readings.at(-1)];
    if (!first || !chosen || !last || !money) return;

    const span = last.time - first.time;
    const when = this.#cursor === null ? "Now" : moment(chosen.time, span);
    const [spent, uncached] = [money.amount(chosen.spent), money.amount(chosen.uncached)];
    show(
      "legend",
      html("span", when),
      html("span.key.spent", "spent ", html("strong", spent)),
      html("span.key.uncached", "with no cache ", html("strong", uncached)),
    );
    show("chart", plot(readings, chosen, first.time, span));
    this.#element.ariaValueMax = String(readings.length - 1);
    this.#element.ariaValueNow = String(index);
    this.#element.ariaValueText = `${when}: spent ${spent}, with no cache ${uncached}`;
  }
}

/**
 * Positions are percentages, so that the picture fits any box while its text keeps its size.
 * @type {(readings: Reading[], chosen: Reading, start: number, span: number) => Child}
 */
function plot(readings, chosen, start, span) {
  const amounts = readings.flatMap(({ spent, uncached }) => [spent, uncached]);
  if (amounts.every((amount) => amount === 0)) return html("p.empty", "Nothing has been spent.");

  const { low, high, ticks } = axis(Math.min(0, ...amounts), Math.max(0, ...amounts));
  const x = (/** @type {number} */ time) => (span ? (100 * (time - start)) / span : 100);
  const y = (/** @type {number} */ amount) => (100 * (high - amount)) / (high - low);
  const trace = (/** @type {"spent" | "uncached"} */ series) =>
    readings.map((reading) => `${x(reading.time)},${y(reading[series])}`);
  const [spent, uncached] = [trace("spent"), trace("uncached")];
  const at = `${x(chosen.time)}%`;
  const dot = (/** @type {"spent" | "uncached"} */ series) =>
    svg("circle", { class: series, cx: at, cy: `${y(chosen[series])}%`, r: 4 });

  return svg(
    "svg",
    { "aria-hidden": "true" },
    ticks.map((tick) => svg("line", { x2: "100%", y1: `${y(tick)}%`, y2: `${y(tick)}%` })),
    svg(
      "svg",
      { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
      svg("polygon", { class: "uncached", points: [...uncached, ...spent.toReversed()].join(" ") }),
      svg("polygon", { class: "spent", points: `0,${y(0)} ${spent.join(" ")} 100,${y(0)}` }),
      svg("polyline", { class: "uncached", points: uncached.join(" ") }),
      svg("polyline", { class: "spent", points: spent.join(" ") }),
    ),
    ticks.map((tick) => tick !== 0 && svg("text", { y: `${y(tick)}%`, dy: -5 }, rounded(tick))),
    ["start", "middle", "end"].map((anchor, half) => {
      const place = { x: `${50 * half}%`, y: "100%", dy: 18, "text-anchor": anchor };
      return svg("text", { class: anchor, ...place }, moment(start + (span * half) / 2, span));
    }),
    svg("line", { x1: at, x2: at, y2: "100%" }),
    dot("uncached"),
    dot("spent"),
  );
}

/** @type {(least: number, most: number) => {low: number, high: number, ticks: number[]}} */
function axis(least, most) {
  const rough = (most - least) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 2.5, 5].find((round) => round * power >= rough) ?? 10);
  const [below, above] = [Math.floor(least / step), Math.ceil(most / step)];
  const ticks = Array.from({ length: above - below + 1 }, (_, index) => (below + index) * step);
  return { low: below * step, high: above * step, ticks };
}

const STEPS = new Map([
  ["ArrowLeft", -1],
  ["ArrowDown", -1],
  ["ArrowRight", 1],
  ["ArrowUp", 1],
  ["PageDown", -16],
  ["PageUp", 16],
  ["Home", -Infinity],
  ["End", Infinity],
]);
