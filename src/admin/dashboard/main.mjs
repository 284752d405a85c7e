// Polls the admin API and updates the page while it is visible.

/** @import {Bill, Status} from "./api.mjs" */
import { advice } from "./advice.mjs";
import { getBill, getStatus } from "./api.mjs";
import { Chart } from "./chart.mjs";
import { byId, html, show } from "./dom.mjs";
import { dateTime, Money } from "./format.mjs";
import { joinLinks, linkCard } from "./links.mjs";
import { lookUp } from "./lookup.mjs";
import * as panels from "./panels.mjs";
import { peers } from "./peers.mjs";

const INTERVAL_MS = 2000;
const chart = new Chart();
/** @type {{money: Money, time: number} | undefined} */
let shown;
let isPaused = false;

byId("pause").addEventListener("click", () => {
  isPaused = !isPaused;
  show("pause", isPaused ? "Resume" : "Pause");
  byId("pause").classList.toggle("paused", isPaused);
});
byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  if (shown) lookUp(event, shown.money);
});
poll();

async function poll() {
  if (!shown || !(isPaused || document.hidden)) await refresh().catch(showError);
  setTimeout(poll, INTERVAL_MS);
}

async function refresh() {
  const [bill, status] = await Promise.all([getBill(), getStatus()]);
  const money = new Money(bill);
  render(bill, status, money);
  shown = { money, time: Date.now() };
  show("trouble");
}

/** @param {Error} error */
function showError(error) {
  const age = shown && ` These figures are from ${dateTime(shown.time, Infinity)}.`;
  show("trouble", html("strong", error.message, "."), age, " Trying again.");
}

/** @type {(bill: Bill, status: Status, money: Money) => void} */
function render(bill, status, money) {
  const links = joinLinks(bill, status);
  show("period", panels.period(bill));
  show("spent", panels.spent(bill, money));
  show("saved", panels.saved(bill, money));
  show("saved-on-lru", panels.savedOnLru(bill, status, money));
  show("advice", advice(bill, status, links, money));
  chart.update(bill.history, money);
  show("links", ...links.map((link) => linkCard(link, money)));
  show("misses", panels.misses(bill, money));
  show("space", panels.space(bill, status, money));
  show("origins", panels.ranking("Host", bill.origins, money));
  show("clients", panels.ranking("Address", bill.clients, money));
  show("peers", peers(status));
  byId("other-farthings").hidden = status.peers.length === 0;
  show("about", `farthing ${status.version} on ${status.proxy}, policy ${status.policy}`);
}
