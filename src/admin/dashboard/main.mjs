// Polls the admin API and updates the page while it is visible.

/** @import {Bill, Status} from "./api.mjs" */
import { advice } from "./advice.mjs";
import { getBill, getStatus, NOT_RESPONDING, Unauthorized } from "./api.mjs";
import { Chart } from "./chart.mjs";
import { byId, html, prose, show } from "./dom.mjs";
import { errors } from "./errors.mjs";
import { dateTime, Money } from "./format.mjs";
import { joinLinks, linkCards } from "./links.mjs";
import { lookUp } from "./lookup.mjs";
import * as panels from "./panels.mjs";
import { peers } from "./peers.mjs";
import { askForToken } from "./sign_in.mjs";
import { showTeams } from "./teams.mjs";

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
  try {
    if (!shown || !(isPaused || document.hidden)) await refresh();
  } catch (error) {
    if (error instanceof Unauthorized) return askForToken();
    showTrouble(/** @type {Error} */ (error).message);
  }
  setTimeout(poll, INTERVAL_MS);
}

async function refresh() {
  // A slow answer is still awaited, but the page stops looking live.
  const warning = setTimeout(showTrouble, INTERVAL_MS, NOT_RESPONDING);
  try {
    // One after the other, so that a wrong token is tried only once.
    const [status, bill] = [await getStatus(), await getBill()];
    const money = new Money(bill);
    render(bill, status, money);
    shown = { money, time: Date.now() };
    show("trouble");
    document.body.className = "";
  } finally {
    clearTimeout(warning);
  }
}

/** @param {string} message */
function showTrouble(message) {
  const age = shown && ` These figures are from ${dateTime(shown.time, 0)}.`;
  show("trouble", html("strong", prose(message), "."), age, " Trying again.");
}

/** @type {(bill: Bill, status: Status, money: Money) => void} */
function render(bill, status, money) {
  const links = joinLinks(bill, status);
  show("period", panels.period(bill));
  show("spent", panels.spent(bill, money));
  show("saved", panels.saved(bill, money));
  show("saved-on-lru", panels.savedOnLru(bill, status, money));
  show("advice", advice(bill, status, links, money));
  chart.update(bill.history, panels.fixedFees(bill), money);
  show("links", linkCards(links, money));
  show("errors", errors(status.requests));
  show("misses", panels.misses(bill, money));
  show("space", panels.space(bill, status, money));
  show("origins", panels.ranking("Host", bill.origins, money));
  show("clients", panels.ranking("Address", bill.clients, money));
  showTeams(bill, money);
  show("peers", peers(status));
  byId("other-farthings").hidden = status.peers.length === 0;
  show("about", `farthing ${status.version} on ${status.proxy}, policy ${status.policy}`);
}
