// Figures as people read them.

/** @import {Bill} from "./api.mjs" */

/** Writes a bill's amounts, all to the same places, so that columns line up. */
export class Money {
  /** @param {Bill} bill */
  constructor(bill) {
    const sums = [bill.saved, ...bill.links.map((link) => link.cost - link.fixed)];
    const largest = Math.max(...sums.map(Math.abs));
    // As in `farthing bill`: three figures of what traffic has cost, however new the ledger is.
    const places = largest > 0 ? 2 - Math.floor(Math.log10(largest)) : 0;
    this.places = Math.min(Math.max(places, 2), 9);
    this.currency = bill.currency;
  }

  /** @param {number} amount */
  figure(amount) {
    // A monthly fee beside a few bytes needs no nine places.
    const places = Math.abs(amount) >= 1 ? 2 : this.places;
    return number(amount, { minimumFractionDigits: places, maximumFractionDigits: places });
  }

  /** @param {number} amount */
  amount(amount) {
    return this.#labelled(this.figure(amount));
  }

  /** @param {number} price */
  perGb(price) {
    return price === 0 ? "free" : `${this.#labelled(rounded(price, 4))}/GB`;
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

/** @type {(many: number, noun: string) => string} */
export const count = (many, noun) => `${number(many)}\u00a0${noun}${many === 1 ? "" : "s"}`;

/** @type {(part: number, whole: number) => string} */
export const percent = (part, whole) => number(whole ? part / whole : 0, { style: "percent" });

/** @type {(value: number, figures?: number) => string} */
export const rounded = (value, figures = 3) => number(value, { maximumSignificantDigits: figures });

/** @type {(text: string) => string} */
export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;

/** @type {(first: string, last: string) => string} Days of the billing calendar, in no zone. */
export function days(first, last) {
  const format = new Intl.DateTimeFormat(LOCALE, { dateStyle: "medium", timeZone: "UTC" });
  return format.formatRange(new Date(first), new Date(last));
}

/**
 * In the reader's time zone, and as finely as suits a time among others that span `spanMs`.
 * @type {(time: number, spanMs: number) => string}
 */
export function moment(time, spanMs) {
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

/** The page is in English, and an amount should read as it does in the config. */
const LOCALE = "en-GB";
