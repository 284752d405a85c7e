// The other nodes: cluster members, parents, siblings and sharing peers.

/** @import {Peer, Status} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
import { html } from "./dom.mjs";
import { number, size } from "./format.mjs";
import { facts, health } from "./links.mjs";

/** @type {(status: Status) => Child} */
export function peers({ peers, cluster_store_up: isStoreUp }) {
  const store = isStoreUp !== null && card("Redis", isStoreUp ? "up" : "down", []);
  return [store, peers.map(peerCard)];
}

/** @type {(peer: Peer) => Child} */
function peerCard({ name, role, health: state, capacity_bytes: capacity, sharing: it }) {
  return card(name, state, [
    ["Role", ROLES[role] ?? role],
    ["Capacity", capacity !== null && size(capacity)],
    ["Received", it && `${size(it.bytes_taken)}, of ${number(it.objects_advertised)} objects`],
    ["Sent", it && `${size(it.bytes_given)}, of ${number(it.objects_offered)} objects`],
  ]);
}

/** @type {(name: string, state: string, rows: [string, Child][]) => Child} */
function card(name, state, rows) {
  return html("li", html("div.pair", html("h3", name), health(state)), facts(rows));
}

/** @type {Record<string, string>} */
const ROLES = {
  self: "This node",
  node: "In the cluster",
  parent: "Parent",
  sibling: "Sibling",
  peer: "Shares its cache",
};
