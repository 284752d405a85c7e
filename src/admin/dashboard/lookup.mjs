// The form that explains or purges a URL.

/** @import {Explanation, LinkState, Variant} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
import { explain, purge } from "./api.mjs";
import { byId, html, prose, show } from "./dom.mjs";
import { count, duration, sentence, size } from "./format.mjs";
import { facts, health } from "./links.mjs";

/** @type {(event: SubmitEvent, money: Money) => Promise<void>} */
export async function lookUp(event, money) {
  const typed = input("url").value.trim();
  const url = /^[a-z]+:\/\//i.test(typed) ? typed : `http://${typed}`;
  const answer =
    event.submitter === byId("purge")
      ? purged(url, input("prefix").checked, input("soft").checked)
      : explain(url).then((explanation) => explained(explanation, money));
  show("answer", await answer.catch((error) => html("p.failure", sentence(error.message))));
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
function explained({ url, cached, why, origin, upstream, links, variants }, money) {
  return [
    html("h3", cached ? "Cached: " : "Not cached: ", prose(why)),
    facts([
      ["URL", url],
      ["Origin", [html("code", origin), upstream && ` from ${upstream}`]],
      ["Links, in order", links.map((link) => candidate(link, money))],
      ["Stored", variants.length > 0 && variants.map(variantRow)],
    ]),
  ];
}

/** @type {(link: LinkState, money: Money) => Child} */
function candidate({ name, price_per_gb: price, health: state }, money) {
  return html("p", name, price !== null && `, ${money.perGb(price)}`, " ", health(state));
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

const input = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (byId(id));
