// Charts what traffic has cost over time, against what it would have cost with no cache. Fixed fees
// are left out: no cache changes them, and a large one would flatten both lines.
//
// The chart is a slider: the pointer or the arrow keys select the time that the legend shows.

/** @import {Point} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
import { byId, html, show, svg } from "./dom.mjs";
import { dateTime, rounded } from "./format.mjs";

/** @typedef {{time: number, spent: number, uncached: number}} Sample */

export class Chart {
  #element = byId("chart");
  /** @type {Sample[]} */
  #samples = [];
  /** @type {Money | undefined} */
  #money;
  /** @type {number | null} From 0 at the first sample to 1 at the last; null follows the last. */
  #cursor = null;

  constructor() {
    this.#element.addEventListener("pointermove", (event) => {
      const { left, width } = this.#element.getBoundingClientRect();
      this.#moveCursor((event.clientX - left) / width);
    });
    this.#element.addEventListener("keydown", (event) => {
      const steps = STEPS.get(event.key);
      if (!steps || event.altKey || event.metaKey) return;
      event.preventDefault();
      this.#moveCursor((this.#cursor ?? 1) + steps / Math.max(this.#samples.length - 1, 1));
    });
    for (const leaving of ["pointerleave", "blur"]) {
      this.#element.addEventListener(leaving, () => this.#moveCursor(null));
    }
  }

  /** @type {(history: Point[], fees: number, money: Money) => void} */
  update(history, fees, money) {
    // A fee that was added during the period is not in the points before it.
    const firstWithFees = history.findIndex(({ cost }) => cost >= fees);
    this.#samples = history.map(({ time, cost, saved }, index) => {
      const spent = index < firstWithFees ? cost : cost - fees;
      return { time: Date.parse(time), spent, uncached: spent + saved };
    });
    show("chart-note", fees !== 0 && `Without ${money.amount(fees)} of fixed fees`);
    this.#money = money;
    this.#draw();
  }

  /** @param {number | null} place */
  #moveCursor(place) {
    this.#cursor = place === null ? null : Math.min(Math.max(place, 0), 1);
    this.#draw();
  }

  #draw() {
    const [samples, money] = [this.#samples, this.#money];
    const index = Math.round((this.#cursor ?? 1) * (samples.length - 1));
    const [first, chosen, last] = [samples[0], samples[index], samples.at(-1)];
    if (!first || !chosen || !last || !money) return;

    const span = last.time - first.time;
    const when = this.#cursor === null ? "Now" : dateTime(chosen.time, span);
    const [spent, uncached] = [money.amount(chosen.spent), money.amount(chosen.uncached)];
    show(
      "legend",
      html("span", when),
      html("span.key.spent", "spent ", html("strong", spent)),
      html("span.key.uncached", "with no cache ", html("strong", uncached)),
    );
    show("chart", plot(samples, chosen, first.time, span));
    this.#element.ariaValueMax = String(samples.length - 1);
    this.#element.ariaValueNow = String(index);
    this.#element.ariaValueText = `${when}: spent ${spent}, with no cache ${uncached}`;
  }
}

/**
 * Positions are percentages, so that the picture fits any box while its text keeps its size.
 * @type {(samples: Sample[], chosen: Sample, start: number, span: number) => Child}
 */
function plot(samples, chosen, start, span) {
  const amounts = samples.flatMap(({ spent, uncached }) => [spent, uncached]);
  if (amounts.every((amount) => Math.abs(amount) < MIN_AMOUNT)) {
    return html("p.empty", "Too little has been spent on traffic to chart.");
  }

  const { low, high, ticks } = axis(Math.min(0, ...amounts), Math.max(0, ...amounts));
  const x = (/** @type {number} */ time) => (span ? (100 * (time - start)) / span : 100);
  const y = (/** @type {number} */ amount) => (100 * (high - amount)) / (high - low);
  const trace = (/** @type {"spent" | "uncached"} */ series) =>
    samples.map((sample) => `${x(sample.time)},${y(sample[series])}`);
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
      return svg("text", { class: anchor, ...place }, dateTime(start + (span * half) / 2, span));
    }),
    svg("line", { x1: at, x2: at, y2: "100%" }),
    dot("uncached"),
    dot("spent"),
  );
}

/** @type {(min: number, max: number) => {low: number, high: number, ticks: number[]}} */
function axis(min, max) {
  const rough = (max - min) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 2.5, 5].find((round) => round * power >= rough) ?? 10);
  const [below, above] = [Math.floor(min / step), Math.ceil(max / step)];
  const ticks = Array.from({ length: above - below + 1 }, (_, index) => (below + index) * step);
  return { low: below * step, high: above * step, ticks };
}

const MIN_AMOUNT = 0.00005;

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
