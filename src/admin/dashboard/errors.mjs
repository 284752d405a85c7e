// The requests that failed or were refused, by cause.

/** @import {ErrorCount, Requests} from "./api.mjs" */
/** @import {Child} from "./dom.mjs" */
import { html } from "./dom.mjs";
import { count, duration, number, percent, sentence } from "./format.mjs";

/** @type {(requests: Requests) => Child} */
export function errors({ total, failed, errors }) {
  const all = `${count(total, "request")} since the proxy started`;
  if (errors.length === 0) return html("p.note", `No errors in ${all}.`);
  const refused = errors.reduce((sum, error) => sum + (error.refused ? error.count : 0), 0);
  const failures = html("strong", `${number(failed)} failed (${percent(failed, total)})`);
  const headings = [html("th", "Cause"), html("th", "Status"), html("th", "Requests")];
  return [
    html("p.note", `Of ${all}, `, failures, refused > 0 && ` and ${number(refused)} refused`, "."),
    html("table", html("thead", html("tr", headings)), html("tbody", errors.slice(0, 6).map(row))),
  ];
}

/** @type {(error: ErrorCount) => Child} */
function row({ why, status, count, last_host: host, last_seconds_ago: ago }) {
  const last = `Last ${duration(ago)} ago${host ? `, for ${host}` : ""}`;
  return html(
    "tr",
    html("td", html("span.name", sentence(why).slice(0, -1)), html("p.note", last)),
    html("td", String(status)),
    html("td", html("strong", number(count))),
  );
}
