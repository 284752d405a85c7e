// Formats amounts, sizes and times for display.

/** @import {Bill, LinkState} from "./api.mjs" */

/** Formats a bill's amounts with the same decimal places, so that columns line up. */
export class Money {
  /** @param {Bill} bill */
  constructor(bill) {
    const sums = [bill.saved, ...bill.links.map((link) => link.cost - link.fixed)];
    const largest = Math.max(...sums.map(Math.abs));
    // Three significant digits of the traffic cost, unless that is tiny.
    const places = largest > 0 ? 2 - Math.floor(Math.log10(largest)) : 0;
    this.places = Math.min(Math.max(places, 2), MAX_PLACES);
    this.currency = bill.currency;
  }

  /** @param {number} amount */
  figure(amount) {
    // Zero, or a large amount such as a monthly fee, needs only two decimal places.
    const places = amount === 0 || Math.abs(amount) >= 1 ? 2 : this.places;
    const smallest = 10 ** -places;
    if (amount > 0 && amount < smallest / 2) return `<${smallest.toFixed(places)}`;
    return number(amount, { minimumFractionDigits: places, maximumFractionDigits: places });
  }

  /** @param {number} amount */
  amount(amount) {
    return this.#labelled(this.figure(amount));
  }

  /** @param {number} price */
  perGb(price) {
    return `${this.#labelled(rounded(price, 4))}/GB`;
  }

  /**
   * The parts of a link's price that are not zero, or else "free".
   * @param {LinkState} link
   */
  prices({ price_per_gb: perGb, price_per_million_requests: perMillion }) {
    const parts = [];
    if (perGb) parts.push(this.perGb(perGb));
    if (perMillion) parts.push(`${this.#labelled(rounded(perMillion, 4))} per million requests`);
    return parts.length ? parts : ["free"];
  }

  /** @param {string} figure */
  #labelled(figure) {
    return this.currency ? `${figure}\u00a0${this.currency}` : figure;
  }
}

/** @type {(bytes: number) => string} In powers of 1,000, as links are billed. */
export function size(bytes) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB", "EB"];
  const power = Math.floor(Math.log10(Math.max(Number(bytes.toPrecision(3)), 1)) / 3);
  return `${rounded(bytes / 1000 ** power)}\u00a0${units[power]}`;
}

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  if (seconds < 120) return count(Math.round(seconds), "second");
  if (seconds < 120 * 60) return count(Math.round(seconds / 60), "minute");
  if (seconds < 48 * 3600) return count(Math.round(seconds / 3600), "hour");
  return count(Math.round(seconds / 86_400), "day");
}

/** @type {(n: number, noun: string) => string} */
export const count = (n, noun) => `${number(n)}\u00a0${noun}${n === 1 ? "" : "s"}`;

/** @type {(part: number, whole: number) => string} Rounds neither to 0% nor to 100%. */
export function percent(part, whole) {
  const share = whole ? part / whole : 0;
  if (share > 0 && share < 0.005) return "<1%";
  if (share >= 0.995 && share < 1) return ">99%";
  return number(share, { style: "percent" });
}

/** @type {(value: number, figures?: number) => string} */
export const rounded = (value, figures = 3) => number(value, { maximumSignificantDigits: figures });

/** @type {(text: string) => string} */
export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;

/** @type {(first: string, last: string) => string} Billing dates, which have no time zone. */
export function days(first, last) {
  const format = new Intl.DateTimeFormat(LOCALE, { dateStyle: "medium", timeZone: "UTC" });
  return format.formatRange(new Date(first), new Date(last));
}

/**
 * Formats a time in the browser's time zone, with a precision that suits a range of `spanMs`.
 * @type {(time: number, spanMs: number) => string}
 */
export function dateTime(time, spanMs) {
  const date = new Date(time);
  if (spanMs < 15 * 60_000) return date.toLocaleString(LOCALE, { timeStyle: "medium" });
  const clock = date.toLocaleString(LOCALE, { timeStyle: "short" });
  if (spanMs < 12 * 3_600_000) return clock;
  return `${date.toLocaleString(LOCALE, { day: "numeric", month: "short" })} ${clock}`;
}

/** @type {(value: number, options?: Intl.NumberFormatOptions) => string} */
export function number(value, options = {}) {
  const text = value.toLocaleString(LOCALE, { signDisplay: "negative", ...options });
  return text.replace("-", "−");
}

const MAX_PLACES = 4;

/** The page is in English, and an amount should read as it does in the config. */
const LOCALE = "en-GB";
