// What the operator should change: first what is broken, then what would save most.

/** @import {Bill, Status} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
/** @import {Link} from "./links.mjs" */
import { html, prose } from "./dom.mjs";
import { duration, sentence, size } from "./format.mjs";

/**
 * @typedef {{tone: "bad" | "warn" | "good" | "plain", title: string, detail: Child}} Advice
 * @typedef {{worth: number, title: string, detail: string}} Saving
 */

/** @type {(bill: Bill, status: Status, links: Link[], money: Money) => Child} */
export function advice(bill, status, links, money) {
  const urgent = [...links.flatMap(outage), ...links.flatMap(shortage)];
  const rest = [...firstSteps(bill, status), ...savings(bill, status, money)];
  const all = [...urgent, ...rest.slice(0, Math.max(MAX_ITEMS - urgent.length, 1))];
  return (all.length ? all : [NO_ADVICE]).map(({ tone, title, detail }) =>
    html(`li.${tone}`, html("h3", title), html("p", detail)),
  );
}

/** @type {(link: Link) => Advice[]} */
function outage({ name, state }) {
  if (!state || state.health === "up") return [];
  const [condition, ...cause] = state.health.split(": ");
  const next =
    condition === "stopped"
      ? "Raise its `cap` and reload, or wait for the next period."
      : "Other links take its traffic where the routes allow, perhaps at a higher price.";
  const detail = [sentence(cause.join(": ")), " ", prose(next)];
  return [{ tone: "bad", title: `${name} is ${condition}`, detail }];
}

/** @type {(link: Link) => Advice[]} */
function shortage({ name, limits }) {
  const limit = limits.find(({ left, lasts }) => left > 0 && lasts !== null);
  if (!limit?.lasts) return [];
  const title = `${name} reaches its ${limit.kind} in about ${duration(limit.lasts)}`;
  const then = limit.kind === "cap" ? "the link stops" : "each byte is charged";
  const detail = `${size(limit.left)} is left; then ${then}. Give its origins other \`links\`, or buy a larger plan.`;
  return [{ tone: "warn", title, detail: prose(detail) }];
}

/** @type {(bill: Bill, status: Status) => Advice[]} */
function firstSteps(bill, status) {
  /** @type {Advice[]} */
  const steps = [];
  if (bill.requests_from_cache === 0 && bill.links.every((link) => link.requests === 0)) {
    const address = status.proxy.replace(/^(0\.0\.0\.0|\[::\])/, location.hostname);
    const command = html("code.command", `curl -x ${address} -I http://assets.example/`);
    const detail = ["Send a request through the proxy, for a URL of yours:", command];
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
function byCache({ cost, alternatives }, { policy, memory, disk }, money) {
  if (!alternatives) return [];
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

/** @type {Advice} */
const NO_ADVICE = {
  tone: "plain",
  title: "Nothing to change",
  detail: "Every link is up, and no setting would have saved much so far.",
};

/** These include unavoidable first fetches, so `byCache` estimates the saving instead. */
const CAPACITY_MISSES = ["uri-miss", "not-worth-it", "partial"];
/** Smaller savings, as a fraction of the cost of all misses, are not shown. */
const MIN_SAVING_SHARE = 0.05;
const MAX_ITEMS = 3;
