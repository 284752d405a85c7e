// Each link: its health, its price now, what is left of its limits, and its bill.

/** @import {Bill, Status} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
import { bar, html } from "./dom.mjs";
import { duration, rounded, size } from "./format.mjs";

/**
 * @typedef {object} Link
 * @property {string} name
 * @property {Bill["links"][number]} billed
 * @property {Status["links"][number] | undefined} state Absent if no longer in the config.
 * @property {Limit[]} limits
 *
 * @typedef {object} Limit
 * @property {"allowance" | "cap"} kind
 * @property {number} bytes
 * @property {number} left
 * @property {number | null} lasts In seconds, if that is less than the rest of the period.
 */

/** @type {(bill: Bill, status: Status) => Link[]} In the config's order. */
export function joinLinks(bill, status) {
  const place = new Map(status.links.map((state, index) => [state.name, index]));
  const placeOf = (/** @type {{name: string}} */ link) => place.get(link.name) ?? place.size;
  const sorted = bill.links.toSorted((a, b) => placeOf(a) - placeOf(b));
  return sorted.map((billed) => {
    const state = status.links[placeOf(billed)];
    // If the allowance equals the cap, show only the cap, since the link stops there.
    const allowance = state?.allowance_bytes === state?.cap_bytes ? null : state?.allowance_bytes;
    const limits = [
      ...limit(bill, "allowance", allowance, billed.allowance_bytes_left),
      ...limit(bill, "cap", state?.cap_bytes, billed.cap_bytes_left),
    ];
    return { name: billed.name, billed, state, limits };
  });
}

/**
 * @param {Bill} bill
 * @param {Limit["kind"]} kind
 * @param {number | null | undefined} bytes
 * @param {number | null} left
 * @returns {Limit[]}
 */
function limit(bill, kind, bytes, left) {
  if (!bytes || left === null) return [];
  const now = Date.parse(bill.history.at(-1)?.time ?? bill.since);
  // As in the forecast, the rate is averaged over at least an hour.
  const elapsed = Math.max((now - Date.parse(bill.since)) / 1000, 3600);
  const lasts = (elapsed * left) / Math.max(bytes - left, 0);
  const remaining = (Date.parse(bill.period.end) - now) / 1000;
  return [{ kind, bytes, left, lasts: lasts < remaining ? lasts : null }];
}

/** @type {(link: Link, money: Money) => Child} */
export function linkCard({ name, billed, state, limits }, money) {
  const { fixed, forecast, percentile_mbps } = billed;
  const price = state?.price_per_gb ?? null;
  const latency = state?.latency_ms ?? null;
  return html(
    "li",
    html("div.pair", html("h3", name), health(state?.health ?? "removed")),
    html("p.price", price === null ? "closed" : [money.perGb(price), html("small", " now")]),
    facts([
      ["Spent", money.amount(billed.cost)],
      ["Of which fixed", fixed !== 0 && money.amount(fixed)],
      ["Forecast", forecast !== null && money.amount(forecast)],
      ["Fetched", size(billed.bytes_down)],
      ["95th percentile", percentile_mbps !== null && `${rounded(percentile_mbps)} Mbit/s`],
      ["Latency", latency !== null && `${rounded(latency, 2)} ms`],
    ]),
    limits.map(gauge),
  );
}

/** @type {(limit: Limit) => Child} */
function gauge({ kind, bytes, left, lasts }) {
  const outlook = lasts === null ? "lasts the period" : `about ${duration(lasts)}`;
  return html(
    "div.gauge",
    bar(left, bytes, lasts === null ? "good" : "warn"),
    html(
      "p.note",
      left > 0
        ? `${size(left)} of the ${size(bytes)} ${kind} left: ${outlook}`
        : `The ${size(bytes)} ${kind} is used up`,
    ),
  );
}

/** @type {(text: string) => Child} Shows only the state; the advice panel gives the cause. */
export function health(text) {
  const [state = ""] = text.split(":");
  const tone = state === "up" ? "good" : state === "removed" ? "plain" : "bad";
  return html(`span.badge.${tone}`, state);
}

/** @type {(rows: [string, Child][]) => Child} Leaves out the rows that have no value. */
export const facts = (rows) =>
  html(
    "dl",
    rows.map(([term, value]) => value && html("div", html("dt", term), html("dd", value))),
  );
