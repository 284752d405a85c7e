// The panels that show the bill: its totals and their breakdown.

/** @import {Bill, Row, Space, Status} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
import { bar, html, prose } from "./dom.mjs";
import { dateTime, days, number, percent, sentence, size } from "./format.mjs";

/** @type {(bill: Bill) => Child} */
export function period({ period, since }) {
  const late = Date.parse(since) - Date.parse(period.start) > 60_000;
  const metered = late && html("span", `metered since ${dateTime(Date.parse(since), Infinity)}`);
  return [html("span", days(period.first_day, period.last_day)), metered];
}

/** @type {(bill: Bill) => number} The part of the bill that does not depend on traffic. */
export const fixedFees = ({ links }) => links.reduce((sum, link) => sum + link.fixed, 0);

/** @type {(bill: Bill, money: Money) => Child} */
export function spent(bill, money) {
  const [fees, outlook] = [fixedFees(bill), html("strong", money.amount(bill.forecast))];
  return total(bill.cost, money, "plain", [
    ["At this rate, ", outlook, " by the period’s end"],
    fees !== 0 && `; ${money.amount(fees)} is fixed fees`,
  ]);
}

/** @type {(bill: Bill, money: Money) => Child} */
export function saved(bill, money) {
  const { saved, cost } = bill;
  const served = `${size(bill.bytes_from_cache)} served from the cache`;
  const share = saved > 0 && against(bill, cost + saved);
  const deltas =
    bill.bytes_saved_by_deltas > 0 &&
    `; deltas saved ${money.amount(bill.saved_by_deltas)} (${size(bill.bytes_saved_by_deltas)})`;
  return total(saved, money, toneOf(saved), [share && [share, "; "], served, deltas]);
}

/** @type {(bill: Bill, status: Status, money: Money) => Child} */
export function savedOnLru(bill, { policy }, money) {
  const { cost, alternatives } = bill;
  if (policy === "lru") return total(null, money, "plain", "The policy is LRU");
  if (!alternatives) return total(null, money, "plain", "Estimated once misses have cost money");
  const saving = alternatives.lru - cost;
  const share = saving !== 0 && against(bill, alternatives.lru);
  const note = share
    ? [share, " than LRU in the same space, estimated"]
    : "Estimated for the same space";
  return total(saving, money, toneOf(saving), note);
}

/** @type {(amount: number | null, money: Money, tone: string, note: Child) => Child} */
function total(amount, money, tone, note) {
  const figure = amount === null ? "–" : [money.figure(amount), " ", html("small", money.currency)];
  return [html(`p.total.${tone}`, figure), html("p.note", note)];
}

/** @type {(bill: Bill, other: number) => Child} Compares the cost of traffic with `other` bill's. */
function against(bill, other) {
  const [fees, change] = [fixedFees(bill), other - bill.cost];
  if (bill.cost < fees || other <= fees) return null;
  const share = `${percent(Math.abs(change), other - fees)} ${change > 0 ? "less" : "more"}`;
  return [html("strong", share), fees !== 0 && " on traffic"];
}

/** @type {(saving: number) => string} */
const toneOf = (saving) => (saving > 0 ? "good" : "plain");

/** @type {(bill: Bill, money: Money) => Child} */
export function misses(bill, money) {
  const remedies = new Map(bill.misses.map(({ name, remedy }) => [name, remedy]));
  return ranking("Reason, and what recovers it", bill.misses, money, ({ name }) => {
    const remedy = remedies.get(name);
    return html(
      "p.note",
      remedy ? prose(sentence(remedy)) : "No setting would safely recover this.",
    );
  });
}

/** @type {(heading: string, rows: Row[], money: Money, note?: (row: Row) => Child) => Child} */
export function ranking(heading, rows, money, note) {
  if (rows.length === 0) return html("p.empty", "Nothing has been fetched.");
  const maxCost = Math.max(...rows.map((row) => row.cost));
  const line = (/** @type {Row} */ row) =>
    html(
      "tr",
      html("td", html("span.name", row.name), bar(row.cost, maxCost), note?.(row)),
      html("td.minor", number(row.requests)),
      html("td", size(row.bytes_down)),
      html("td", html("strong", money.figure(row.cost))),
    );
  const headings = [heading, "Requests", "Fetched", "Cost"].map((text, column) =>
    html(column === 1 ? "th.minor" : "th", text),
  );
  return html("table", html("thead", html("tr", headings)), html("tbody", rows.map(line)));
}

/** @type {(bill: Bill, status: Status, money: Money) => Child} */
export function space(bill, { memory, disk }, money) {
  const [{ cost, alternatives }, fees] = [bill, fixedFees(bill)];
  const capacity = (disk ?? memory).capacity_bytes;
  const tiers = html("div.held", tier("Memory", memory), disk && tier("Disk", disk));
  if (!alternatives) return [html("p.empty", "Estimated once misses have cost money."), tiers];

  const { half_the_space: half, twice_the_space: twice } = alternatives;
  /** @type {(label: string, times: number, amount: number) => Child} */
  const choice = (label, times, amount) =>
    measure(
      [label, " ", html("span.note", size(capacity * times))],
      html("strong", money.amount(amount)),
      bar(amount - fees, Math.max(half, cost, twice) - fees, times === 1 ? "" : "plain"),
    );
  return [
    html("p.note", "The bill so far, as estimated for other sizes of cache"),
    choice("Half", 0.5, half),
    choice("Current", 1, cost),
    choice("Twice", 2, twice),
    tiers,
  ];
}

/** @type {(name: string, space: Space) => Child} */
function tier(name, { used_bytes: used, capacity_bytes: capacity }) {
  return measure(name, `${size(used)} of ${size(capacity)} used`, bar(used, capacity, "good"));
}

/** @type {(label: Child, value: Child, picture: Child) => Child} */
const measure = (label, value, picture) =>
  html("div.gauge", html("p.pair", html("span", label), html("span", value)), picture);
