// Each link: its health, its price now, what is left of its limits, and its bill.

/** @import {Bill, Status} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
import { bar, html } from "./dom.mjs";
import { duration, percent, rounded, size } from "./format.mjs";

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

/** @type {(bill: Bill, status: Status) => Link[]} Most expensive first, then in config order. */
export function joinLinks(bill, status) {
  const place = new Map(status.links.map((state, index) => [state.name, index]));
  const placeOf = (/** @type {{name: string}} */ link) => place.get(link.name) ?? place.size;
  const sorted = bill.links.toSorted((a, b) => b.cost - a.cost || placeOf(a) - placeOf(b));
  return sorted.map((billed) => {
    const state = status.links[placeOf(billed)];
    // If the allowance equals the cap, show only the cap, since the link stops there.
    const kinds = LIMIT_KINDS.slice(state?.allowance_bytes === state?.cap_bytes ? 1 : 0);
    const limits = kinds.flatMap((kind) => {
      const [bytes, left] = [state?.[`${kind}_bytes`], billed[`${kind}_bytes_left`]];
      if (!bytes || left === null) return [];
      const seconds = state?.[`${kind}_seconds_left`] ?? null;
      return [{ kind, bytes, left, lasts: seconds === null ? null : Math.max(seconds, 1) }];
    });
    return { name: billed.name, billed, state, limits };
  });
}

/** @type {(limit: Limit) => boolean} Whether it runs out this period, or one download may end it. */
export const isLow = ({ bytes, left, lasts }) => left > 0 && (lasts !== null || left <= bytes / 10);

/** @type {(links: Link[], money: Money) => Child} */
export function linkCards(links, money) {
  const total = links.reduce((sum, link) => sum + Math.max(link.billed.cost, 0), 0);
  return links.map((link) => linkCard(link, links.length > 1 ? total : 0, money));
}

/** @type {(link: Link, total: number, money: Money) => Child} */
function linkCard({ name, billed, state, limits }, total, money) {
  const { cost, fixed, forecast, percentile_mbps } = billed;
  const [price, secondPrice] = state && state.price_per_gb !== null ? money.prices(state) : [];
  const latency = state?.latency_ms ?? null;
  return html(
    "li",
    html("div.pair", html("h3", name), health(state?.health ?? "removed")),
    html("p.price", price ? [price, html("small", " now")] : "closed"),
    facts([
      ["Plus", secondPrice],
      ["Spent", money.amount(cost)],
      ["Of which fixed", fixed !== 0 && money.amount(fixed)],
      ["Share of the bill", total > 0 && cost >= 0 && percent(cost, total)],
      ["Forecast", forecast !== null && money.amount(forecast)],
      ["Fetched", size(billed.bytes_down)],
      ["95th percentile", percentile_mbps !== null && `${rounded(percentile_mbps)} Mbit/s`],
      ["Latency", latency !== null && `${rounded(latency, 2)} ms`],
    ]),
    limits.map(gauge),
  );
}

/** @type {(limit: Limit) => Child} */
function gauge(limit) {
  const { kind, bytes, left, lasts } = limit;
  const outlook = `${lasts === null ? "lasts the period" : `about ${duration(lasts)}`} at this rate`;
  return html(
    "div.gauge",
    bar(left, bytes, isLow(limit) ? "warn" : "good"),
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
  const { condition, isBad } = parseHealth(text);
  return html(`span.badge.${isBad ? "bad" : condition === "up" ? "good" : "plain"}`, condition);
}

/** @type {(text: string) => {condition: string, cause: string, isBad: boolean}} */
export function parseHealth(text) {
  const [condition = "", ...cause] = text.split(": ");
  return { condition, cause: cause.join(": "), isBad: /^(down|failing|stopped)/.test(condition) };
}

/** @type {(rows: [string, Child][]) => Child} Leaves out the rows that have no value. */
export const facts = (rows) =>
  html(
    "dl",
    rows.map(([term, value]) => value && html("div", html("dt", term), html("dd", value))),
  );

/** @type {Limit["kind"][]} */
const LIMIT_KINDS = ["allowance", "cap"];
