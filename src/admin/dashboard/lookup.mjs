// The form that explains or purges a URL.

/** @import {Explanation, LastRequest, LinkState, Variant} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
import { explain, purge } from "./api.mjs";
import { byId, html, input, prose, show } from "./dom.mjs";
import { count, duration, sentence, size } from "./format.mjs";
import { facts, health, parseHealth } from "./links.mjs";

/** @type {{request: string, until: number} | undefined} */
let lastPurge;

/** @type {(event: SubmitEvent, money: Money) => Promise<void>} */
export async function lookUp(event, money) {
  const typed = input("url").value.trim();
  // A colon that does not start a port ends a scheme. If that is mistyped, the API says so.
  const url = /^[a-z][a-z0-9+.-]*:(?!\d+([/?]|$))/i.test(typed) ? typed : `http://${typed}`;
  if (event.submitter !== byId("purge")) {
    lastPurge = undefined;
    return answer(explain(url).then((explanation) => explained(explanation, money)));
  }
  const [isPrefix, isSoft] = [input("prefix").checked, input("soft").checked];
  const request = [url, isPrefix, isSoft].join(" ");
  // The second click of a double click would find nothing, and replace the first one's result.
  if (lastPurge?.request === request && performance.now() < lastPurge.until) return;
  const thisPurge = { request, until: Infinity };
  lastPurge = thisPurge;
  await answer(purged(url, isPrefix, isSoft));
  thisPurge.until = performance.now() + DOUBLE_CLICK_MS;
}

/** @param {Promise<Child>} result */
async function answer(result) {
  show("answer", await result.catch((error) => html("p.failure", sentence(error.message))));
}

/** @type {(url: string, isPrefix: boolean, isSoft: boolean) => Promise<Child>} */
async function purged(url, isPrefix, isSoft) {
  if (isPrefix && !confirm(`Purge all URLs starting with ${url}? They may be fetched again.`)) {
    return null;
  }
  const selection = { [isPrefix ? "prefix" : "url"]: url, soft: String(isSoft) };
  const { purged, announced } = await purge(selection);
  const title = purged ? `Purged ${count(purged, "response")}` : "Nothing was cached";
  const others = announced ? " here; other nodes notified" : " here; other nodes follow later";
  return [
    html("h3", title, announced !== undefined && others),
    html("p.name", url, isPrefix && "…"),
  ];
}

/** @type {(explanation: Explanation, money: Money) => Child} */
function explained(explanation, money) {
  const { url, cached, why, origin, upstream, links, variants, last_request: last } = explanation;
  return [
    html("h3", cached ? "Cached: " : "Not cached: ", prose(why)),
    facts([
      ["URL", url],
      ["Last miss or error", last && lastRequest(last)],
      ["Origin", [html("code", origin), upstream && ` from ${upstream}`]],
      ["Links, in order", links.map((link) => candidate(link, money))],
      ["Stored", variants.length > 0 && variants.map(variantRow)],
    ]),
  ];
}

/** @type {(last: LastRequest) => string} */
const lastRequest = ({ seconds_ago: ago, status, outcome, error }) =>
  `Status ${status}, ${duration(ago)} ago: ${error ?? outcome}`;

/** @type {(link: LinkState, money: Money) => Child} */
function candidate(link, money) {
  const price = link.price_per_gb !== null && `, ${money.prices(link).join(" plus ")}`;
  const { cause } = parseHealth(link.health);
  const why = cause && html("span.note", " ", prose(cause));
  return html("p", link.name, price, " ", health(link.health), why);
}

/** @type {(variant: Variant) => Child} */
function variantRow({
  status,
  held_bytes: stored,
  length,
  age_seconds: age,
  ttl_seconds: ttl,
  vary,
}) {
  const parts = [
    `Status ${status}`,
    length === null || length === stored ? size(stored) : `${size(stored)} of ${size(length)}`,
    `${duration(age)} old`,
    ttl > 0 ? `fresh for ${duration(ttl)}` : `stale for ${duration(Math.abs(ttl))}`,
    ...vary.map((field) => `varies by ${field}`),
  ];
  return html("p", parts.join(", "));
}

const DOUBLE_CLICK_MS = 1500;
