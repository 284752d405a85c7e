// Cost, saving and share by team and by user, with how much of each limit is used.

/** @import {Bill} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
/** @import {Money} from "./format.mjs" */
import { bar, byId, html, show } from "./dom.mjs";
import { percent, size } from "./format.mjs";

/**
 * @typedef {object} Spender
 * @property {string} name
 * @property {string} [team]
 * @property {number} cost
 * @property {number} saved
 * @property {number} share
 * @property {number | null} budget
 * @property {number | null} quota
 * @property {boolean} each
 * @property {number | null} limit_used
 */

/** @type {(bill: Bill, money: Money) => void} */
export function showTeams({ teams, users, no_team: noTeam }, money) {
  byId("by-team").hidden = teams.length + users.length === 0;
  const rest = noTeam.share === 0 ? [] : [noTeam];
  show(
    "teams",
    teams.length > 0 && table("Team", [...teams, ...rest], money),
    users.length > 0 && table("User", users, money),
  );
}

/** @type {(heading: string, rows: Spender[], money: Money) => Child} */
function table(heading, rows, money) {
  const headings = [heading, "Cost", "Saved", "Share"].map((text) => html("th", text));
  const row = (/** @type {Spender} */ it) =>
    html(
      "tr",
      html("td", it.name, it.team && html("span.note", ` in ${it.team}`), limit(it, money)),
      [it.cost, it.saved, it.share].map((amount) => html("td", money.figure(amount))),
    );
  return html("table", html("thead", html("tr", headings)), html("tbody", rows.map(row)));
}

/** @type {(row: Spender, money: Money) => Child} */
function limit({ team, budget, quota, each, limit_used: used }, money) {
  if (used === null) return null;
  const limits = [
    budget !== null && `budget ${money.amount(budget)}`,
    quota !== null && `quota ${size(quota)}`,
  ];
  const who = each && !team ? " by one person" : "";
  const text = `${percent(used, 1)} used${who} (${limits.filter(Boolean).join(", ")})`;
  const [tone, label] = state(used);
  return [
    label && [" ", html(`span.badge.${tone}`, label)],
    bar(used, 1, tone),
    html("p.note", text),
  ];
}

/** @type {(used: number) => [tone: string, label: string]} */
function state(used) {
  if (used >= 1) return ["bad", "Limit reached"];
  return used >= WARNING_FRACTION ? ["warn", "Near its limit"] : ["plain", ""];
}

export const WARNING_FRACTION = 0.8;
