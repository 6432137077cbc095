// The page: asks the station how things stand twice a second, and shows the view in the address.

import { openArchive } from "./archive.js";
import { showDanger } from "./danger.js";
import { byId, show } from "./dom.js";
import { giveBack, listen } from "./keyboard.js";
import { accept, cancel, isIdle, offerFor, offeredChannel, stepChannel, stepRun, updateOffer } from "./offer.js";
import { showPending } from "./resting.js";
import { showUnfinished } from "./resume.js";
import { openScripts } from "./scripts.js";
import { get, post, stop, telling } from "./server.js";
import { answerWithScan, askedChannel, confirmPrompt, loseSession, showSession } from "./session.js";
import { announce } from "./sound.js";
import { loseTiles, openTile, pointAt, samplesSeen, showTiles } from "./tiles.js";
import { openTray, showTray } from "./tray.js";

const POLL_MS = 500;
const LOST_AFTER_MS = 4000;

const operator = byId("operator");
let state = null;
let heardAt = null;
let polled = Promise.resolve();

/** Ask once, after any asking that is under way, so that answers are shown in order. */
function refresh() {
  polled = polled
    .then(async () => draw(await get("state", samplesSeen(), { timeout: LOST_AFTER_MS })))
    .catch(lose);
  return polled;
}

async function poll() {
  await refresh();
  setTimeout(poll, POLL_MS);
}

function draw(next) {
  state = next;
  heardAt = new Date();
  show(byId("lost"), "");
  show(byId("bench"), state.bench);
  show(byId("origin"), state.simulated && `Simulated${state.real_time ? "" : ", fast clock"}`);
  show(byId("limits"), `Limits: ${state.limits.join("; ") || "none, so only scripts and trays grade"}.`);
  showSettings(state.settings);
  byId("pass-days").hidden = byId("script-age").hidden = !state.simulated;
  if (document.activeElement !== operator) operator.value = state.operator;
  showTiles(state.tiles);
  byId("welcome").hidden = Boolean(state.tray || state.script) || state.tiles.some((tile) => tile.state !== "free");
  showSession(state.script);
  showUnfinished(state);
  showTray(state);
  announce(state);
  updateOffer(state);
  point();
  const live = showDanger(state.tiles);
  const busy = state.tiles.filter((tile) => !isIdle(tile)).length;
  const doing = live ? "DANGER" : state.script?.question ? "Waiting for you" : `${busy} running`;
  document.title = `${doing} · ${state.bench}`;
}

function showSettings({ text, used_cells, locked }) {
  show(byId("settings-text"), text);
  byId("used-cells").ariaPressed = used_cells;
  byId("used-cells").disabled = locked;
}

function lose(error) {
  state = null;
  const since = heardAt ? ` since ${heardAt.toLocaleTimeString()}` : "";
  show(
    byId("lost"),
    `No contact with the station${since}. ${error.message} Runs may still be going, and Stop ` +
      "may not reach them: look at the window where it was started, and at the cyclers.",
  );
  document.title = "No contact";
  loseTiles();
  loseSession();
}

const point = () => pointAt(offeredChannel() ?? askedChannel());

async function scan(serial) {
  if (!state) await refresh();
  if (!state) {
    giveBack(serial);
    throw new Error(`${serial} was not used: there is no contact with the station.`);
  }
  await (state.script?.running ? answerWithScan(serial) : offerFor(serial));
}

async function route() {
  const [[name, value] = ["channels"]] = new URLSearchParams(location.hash.slice(1));
  const isReport = ["serial", "run_id", "session", "summary", "lot"].includes(name);
  const view = isReport ? "archive" : ["archive", "scripts", "tray"].includes(name) ? name : "channels";
  for (const tab of document.querySelectorAll("nav a")) {
    byId(tab.dataset.view).hidden = tab.dataset.view !== view;
    tab.ariaCurrent = tab.dataset.view === view ? "page" : null;
  }
  scrollTo(0, 0);
  if (view === "archive") await openArchive(isReport ? { [name]: value } : null);
  if (view === "tray") await telling(() => Promise.all([openTray(), showPending()]))();
  if (view === "scripts") await telling(openScripts)();
}

function stopAll() {
  cancel();
  return stop();
}

function showFocus() {
  const box = byId("scan");
  box.dataset.ready ??= box.placeholder;
  box.classList.toggle("deaf", !document.hasFocus());
  box.placeholder = document.hasFocus() ? box.dataset.ready : "Click here first: scans go to another window";
}

byId("stop-all").onclick = stopAll;
byId("used-cells").onclick = telling(() => {
  cancel();
  return post("used-cells", { on: !state.settings.used_cells });
});
operator.onchange = telling(async () => {
  const name = operator.value;
  byId("scan").focus();
  await post("operator", { name });
});
listen({
  scan: telling(scan),
  confirm: telling(() => (state?.script?.running ? confirmPrompt() : accept())),
  cancel: telling(() => {
    cancel();
    openTile(null);
  }),
  stepChannel,
  stepRun,
  stop: stopAll,
});
addEventListener("station-changed", refresh);
addEventListener("offer-changed", point);
addEventListener("hashchange", route);
addEventListener("focus", showFocus);
addEventListener("blur", showFocus);
document.addEventListener("visibilitychange", refresh); // a hidden tab's timers are slowed
showFocus();
route();
poll();
