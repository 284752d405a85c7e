// What the operator should change: first what is broken, then what would save most.

/** @import {Bill, Status} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
/** @import {Link} from "./links.mjs" */
import { html, prose } from "./dom.mjs";
import { sentence, size } from "./format.mjs";
import { problems } from "./problems.mjs";

/**
 * @typedef {{tone: "bad" | "warn" | "good" | "plain", title: string, detail: Child}} Advice
 * @typedef {{worth: number, title: string, detail: string}} Saving
 */

/** @type {(bill: Bill, status: Status, links: Link[], money: Money) => Child} */
export function advice(bill, status, links, money) {
  const urgent = problems(bill, status, links, money);
  const rest = [...firstSteps(bill, status), ...savings(bill, status, money)];
  const all = [...urgent, ...rest.slice(0, Math.max(MAX_ITEMS - urgent.length, 1))];
  return (all.length ? all : [noAdvice(status)]).map(({ tone, title, detail }) =>
    html(`li.${tone}`, html("h3", title), html("p", detail)),
  );
}

/** @type {(bill: Bill, status: Status) => Advice[]} */
function firstSteps(bill, status) {
  /** @type {Advice[]} */
  const steps = [];
  const isUnused =
    bill.requests_from_cache === 0 && bill.links.every((link) => link.requests === 0);
  if (isUnused && status.requests.total === 0) {
    const address = status.proxy.replace(/^(0\.0\.0\.0|\[::\])/, location.hostname);
    const curl = `curl -x ${address} -D - -o /tmp/download http://assets.example/logo.png`;
    const detail = [
      "Fetch a file of yours through the proxy twice, and compare its Cache-Status headers:",
      html("code.command", curl),
    ];
    steps.push({ tone: "plain", title: "No traffic yet", detail });
  }
  if (status.links.length === 1 && status.links[0]?.name === "default") {
    const detail = "Until the config has a `[[link]]` with your tariff, a GB is assumed to cost 1.";
    steps.push({ tone: "plain", title: "Tell farthing your prices", detail: prose(detail) });
  }
  return steps;
}

/** @type {(bill: Bill, status: Status, money: Money) => Advice[]} */
function savings(bill, status, money) {
  const avoidable = bill.misses.reduce((sum, miss) => sum + Math.max(miss.cost, 0), 0);
  return [...bySetting(bill, money), ...byCache(bill, status, money)]
    .filter(({ worth }) => worth > MIN_SAVING_SHARE * avoidable)
    .sort((a, b) => b.worth - a.worth)
    .map(({ title, detail }) => ({ tone: "good", title, detail: prose(detail) }));
}

/** @type {(bill: Bill, money: Money) => Saving[]} */
const bySetting = (bill, money) =>
  bill.misses.flatMap(({ name, cost, remedy }) => {
    if (!remedy || CAPACITY_MISSES.includes(name)) return [];
    const title = `Recover up to ${money.amount(cost)} from “${name}” misses`;
    return [{ worth: cost, title, detail: sentence(remedy) }];
  });

/** @type {(bill: Bill, status: Status, money: Money) => Saving[]} */
function byCache({ cost, alternatives }, { policy, memory, disk, short_of_space }, money) {
  if (!alternatives || !short_of_space) return [];
  const [bySpace, byPolicy] = [cost - alternatives.twice_the_space, cost - alternatives.lru];
  const [key, { capacity_bytes }] = disk ? ["disk", disk] : ["memory", memory];
  const better = policy === "coa-learned" ? "lru" : "coa-learned";
  return [
    {
      worth: bySpace,
      title: `Twice the space would have saved about ${money.amount(bySpace)}`,
      detail: `Raise \`${key}\` from ${size(capacity_bytes)} to ${size(2 * capacity_bytes)}.`,
    },
    {
      worth: byPolicy,
      title: `LRU would have cost about ${money.amount(byPolicy)} less`,
      detail: `If that lasts, try \`policy = "${better}"\`.`,
    },
  ];
}

/** @type {(status: Status) => Advice} */
function noAdvice({ links }) {
  const untested = links.filter((link) => link.health !== "up").map((link) => link.name);
  const names = untested.length > 3 ? `${untested.length} links` : untested.join(", ");
  const health = names ? `Not tested lately: ${names}.` : "Every link is up.";
  const detail = `No setting would have saved much so far. ${health}`;
  return { tone: "plain", title: "Nothing to change", detail };
}

/** These include unavoidable first fetches, so `byCache` estimates the saving instead. */
const CAPACITY_MISSES = ["uri-miss", "not-worth-it", "partial"];
/** Smaller savings, as a fraction of the cost of all misses, are not shown. */
const MIN_SAVING_SHARE = 0.05;
const MAX_ITEMS = 3;
