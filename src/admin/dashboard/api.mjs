// The admin API client, and the response fields that the page reads.

/** @import {Spender} from "./teams.mjs" */

/**
 * @typedef {object} Bill
 * @property {string} currency
 * @property {{first_day: string, last_day: string, start: string, end: string}} period
 * @property {string} since
 * @property {number} cost
 * @property {number} forecast
 * @property {number} saved
 * @property {number} saved_by_deltas
 * @property {number} bytes_saved_by_deltas
 * @property {number} bytes_from_cache
 * @property {number} requests_from_cache
 * @property {(Row & LinkBill)[]} links
 * @property {Row[]} origins
 * @property {Row[]} clients
 * @property {Spender[]} teams
 * @property {Spender[]} users
 * @property {Spender} no_team
 * @property {(Row & {remedy: string | null})[]} misses
 * @property {{lru: number, half_the_space: number, twice_the_space: number} | null} alternatives
 * @property {Point[]} history
 *
 * @typedef {{name: string, bytes_down: number, requests: number, cost: number}} Row
 * @typedef {{time: string, cost: number, saved: number}} Point
 *
 * @typedef {object} LinkBill
 * @property {number} fixed
 * @property {number | null} forecast
 * @property {number | null} allowance_bytes_left
 * @property {number | null} cap_bytes_left
 * @property {number | null} percentile_mbps
 */

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {string} proxy
 * @property {string} policy
 * @property {Space} memory
 * @property {Space | null} disk
 * @property {Peer[]} peers
 * @property {boolean | null} cluster_store_up
 * @property {boolean} short_of_space
 * @property {(LinkState & LinkLimits)[]} links
 * @property {Requests} requests
 *
 * @typedef {object} LinkLimits
 * @property {number | null} allowance_bytes
 * @property {number | null} allowance_seconds_left
 * @property {number | null} cap_bytes
 * @property {number | null} cap_seconds_left
 *
 * @typedef {object} Requests
 * @property {number} total
 * @property {number} failed
 * @property {number} recent_total
 * @property {number} recent_failed
 * @property {ErrorCount[]} errors
 *
 * @typedef {object} ErrorCount
 * @property {number} status
 * @property {string} why
 * @property {boolean} refused
 * @property {number} count
 * @property {string | null} last_host
 * @property {number} last_seconds_ago
 *
 * @typedef {object} Peer
 * @property {string} name
 * @property {string} role
 * @property {boolean} up
 * @property {string} health
 * @property {number | null} capacity_bytes
 * @property {SharingReport | null} sharing
 *
 * @typedef {object} SharingReport
 * @property {number} bytes_given
 * @property {number} bytes_taken
 * @property {number} objects_offered
 * @property {number} objects_advertised
 *
 * @typedef {{capacity_bytes: number, used_bytes: number}} Space
 *
 * @typedef {object} LinkState
 * @property {string} name
 * @property {number | null} price_per_gb
 * @property {number | null} price_per_million_requests
 * @property {string} health `up`, `not tested`, or a state and its cause, as in `down: …`.
 * @property {number | null} latency_ms
 */

/**
 * @typedef {object} Explanation
 * @property {string} url
 * @property {string} origin
 * @property {string | null} upstream
 * @property {LinkState[]} links
 * @property {boolean} cached
 * @property {string} why
 * @property {Variant[]} variants
 * @property {LastRequest | null} last_request
 *
 * @typedef {{seconds_ago: number, status: number, outcome: string, error: string | null}} LastRequest
 *
 * @typedef {object} Variant
 * @property {number} status
 * @property {number} age_seconds
 * @property {number} ttl_seconds
 * @property {number | null} length
 * @property {number} held_bytes
 * @property {string[]} vary
 */

/** @returns {Promise<Bill>} */
export const getBill = () => call("GET", "bill", { top: "6" });

/** @returns {Promise<Status>} */
export const getStatus = () => call("GET", "status", {});

/** @type {(url: string) => Promise<Explanation>} */
export const explain = (url) => call("GET", "explain", { url });

/** @type {(selection: Record<string, string>) => Promise<{purged: number, announced?: boolean}>} */
export const purge = (selection) => call("POST", "purge", selection);

/**
 * Checks the token, and then has the browser remember it as the password for this port.
 * @param {string} token
 */
export async function signIn(token) {
  const login = String.fromCharCode(...new TextEncoder().encode(`admin:${token}`));
  await call("GET", "status", {}, { authorization: `Basic ${btoa(login)}` });
  // `fetch` cannot add to the passwords that a browser remembers.
  const request = new XMLHttpRequest();
  request.open("GET", page(), true, "admin", token);
  request.timeout = TIMEOUT_MS;
  request.send();
  await new Promise((resolve) => request.addEventListener("loadend", resolve));
}

/** The admin token is missing or wrong. */
export class Unauthorized extends Error {}

/**
 * Throws an error whose message can be shown to the user.
 * @param {string} method
 * @param {string} route
 * @param {Record<string, string>} query
 * @param {Record<string, string>} [credentials]
 */
async function call(method, route, query, credentials) {
  const url = new URL(`api/${route}?${new URLSearchParams(query)}`, page());
  const headers = { "x-requested-with": "dashboard", ...credentials };
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(url, { method, headers, signal }).catch(() => null);
  const body = await response?.json().catch(() => null);
  if (response?.ok && body) return body;
  if (response?.status === 401) throw new Unauthorized(body?.error);
  throw new Error(body?.error ?? NOT_RESPONDING);
}

/** The page's own URL may contain a password, and `fetch` rejects such URLs. */
const page = () => location.origin + location.pathname;

export const NOT_RESPONDING = "farthing is not responding";
const TIMEOUT_MS = 20_000;
