// What is broken or about to break, most serious first.

/** @import {Advice} from "./advice.mjs" */
/** @import {Bill, Peer, Requests, Status} from "./api.mjs" */
/** @import {Money} from "./format.mjs" */
/** @import {Link} from "./links.mjs" */
import { prose } from "./dom.mjs";
import { count, duration, number, percent, sentence, size } from "./format.mjs";
import { isLow, parseHealth } from "./links.mjs";
import { WARNING_FRACTION } from "./teams.mjs";

/** @type {(bill: Bill, status: Status, links: Link[], money: Money) => Advice[]} */
export function problems(bill, status, links, money) {
  return [
    ...links.flatMap((link) => outage(link, links)),
    ...failures(status.requests),
    ...status.peers.flatMap(peerOutage),
    ...(status.cluster_store_up === false ? [REDIS_OUTAGE] : []),
    ...links.flatMap((link) => [...overage(link, money), ...shortage(link)]),
    ...teamLimits(bill),
  ];
}

/** @type {(bill: Bill) => Advice[]} */
function teamLimits({ teams }) {
  const used = (/** @type {Bill["teams"][number]} */ team) => team.limit_used ?? 0;
  const near = teams.filter((team) => used(team) >= WARNING_FRACTION);
  const [first] = near.sort((a, b) => used(b) - used(a));
  if (!first) return [];
  const who = `${first.each ? "Someone in team" : "Team"} ${first.name}`;
  const title = `${who} has used ${percent(used(first), 1)} of the limit`;
  const others =
    near.length > 1 ? ` The panel of teams has ${number(near.length - 1)} more above 80%.` : "";
  const detail = `At the limit, only hits are served, until you raise the \`budget\` or \`quota\` and reload.${others}`;
  return [{ tone: "warn", title, detail: prose(detail) }];
}

/** @type {(link: Link, links: Link[]) => Advice[]} */
function outage({ name, state }, links) {
  const { condition, cause, isBad } = parseHealth(state?.health ?? "");
  if (!isBad) return [];
  const hasFallback = links.some((it) => it.state && !parseHealth(it.state.health).isBad);
  const effect = hasFallback
    ? "Other links take its traffic where the routes allow, perhaps at a higher price."
    : "No other link is working, so misses may fail.";
  const remedy = condition === "stopped" ? " Raise its `cap` and reload, or wait." : "";
  const detail = prose(`${sentence(cause)} ${effect}${remedy}`);
  return [{ tone: "bad", title: `${name} is ${condition}`, detail }];
}

/** @type {(requests: Requests) => Advice[]} */
function failures({ recent_total: total, recent_failed: failed, errors }) {
  const recent = errors.filter((error) => !error.refused && error.last_seconds_ago <= 300);
  const [commonest] = recent;
  if (!commonest || failed === 0 || failed < MIN_FAILED_SHARE * total) return [];
  const title = `${number(failed)} of ${count(total, "request")} failed in the last 5 minutes`;
  const host = commonest.last_host ? `, last for ${commonest.last_host}` : "";
  const detail = `Most often, ${commonest.why}${host}.`;
  return [{ tone: "bad", title, detail }];
}

/** @type {(peer: Peer) => Advice[]} */
function peerOutage({ name, role, up, health }) {
  if (up) return [];
  const { cause } = parseHealth(health);
  const detail = prose(`${cause && sentence(cause)} Requests go on without it.`);
  return [{ tone: "warn", title: `The ${role} ${name} is down`, detail }];
}

/** @type {(link: Link, money: Money) => Advice[]} */
function overage({ name, state, limits }, money) {
  const spent = limits.find(({ kind, left }) => kind === "allowance" && left === 0);
  const price = state?.price_per_gb ?? 0;
  if (!spent || price <= 0) return [];
  const detail = `Its ${size(spent.bytes)} are gone, and it now charges ${money.perGb(price)}. ${MORE}`;
  return [{ tone: "warn", title: `${name} has used up its allowance`, detail: prose(detail) }];
}

/** @type {(link: Link) => Advice[]} */
function shortage({ name, limits }) {
  return limits.filter(isLow).map(({ kind, bytes, left, lasts }) => {
    const title =
      lasts === null
        ? `${name} has used ${percent(bytes - left, bytes)} of its ${kind}`
        : `${name} reaches its ${kind} in about ${duration(lasts)}`;
    const then = kind === "cap" ? "the link stops" : "each byte is charged";
    return { tone: "warn", title, detail: prose(`${size(left)} is left; then ${then}. ${MORE}`) };
  });
}

/** @type {Advice} */
const REDIS_OUTAGE = {
  tone: "bad",
  title: "Redis is down",
  detail: "Purges and usage do not reach the other nodes until it returns.",
};

const MORE = "Give its origins other `links`, or buy a larger plan.";
/** A forward proxy always meets a few dead sites. The Errors panel still lists them. */
const MIN_FAILED_SHARE = 0.05;
