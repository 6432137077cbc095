// What is offered for a scanned cell: which run, on which free channel, and what that will do.

import { BY_SERIAL, Choice, WELL_USED, ageChoice } from "./choice.js";
import { byId, element, notice, paragraph, redraw, show } from "./dom.js";
import { giveBack } from "./keyboard.js";
import { ReadingTime } from "./reading.js";
import { get, post, telling } from "./server.js";

const READING_MS = 300; // nobody has agreed to what they had no time to read
const UNCHOSEN = "Choose a run, with the left and right arrow keys or a click.";

const what = new Choice("offer-what", "Run", { optional: true, keys: "← →" });
const channel = new Choice("offer-channel", "Channel", { keys: "↑ ↓" });
const age = ageChoice("offer-age");
const [lot, cycles, note] = ["offer-lot", "offer-cycles", "offer-note"].map(byId);
const reading = new ReadingTime(READING_MS, byId("offer-start"));
const lastBusy = new Map();
let state;
let offer = null;
let latest = 0;

export const isIdle = (tile) => ["free", "held", "done"].includes(tile.state);
export const offeredChannel = () => (offer ? channel.value : undefined);
const chosen = () => offer.runs[what.value];

/** `kind` is the kind of run, if the operator has already chosen it. */
export async function offerFor(serial, kind) {
  const dropped = offer?.serial;
  cancel();
  const mine = latest;
  let found;
  try {
    found = await get("scan", { serial });
  } catch (error) {
    giveBack(serial);
    throw error;
  }
  if (mine !== latest) return notice(`${found.serial} was not started.`);
  if (dropped && dropped !== found.serial) notice(`${dropped} was not started.`);
  offer = found;
  if (kind) byId("scan").focus();
  reading.start();
  what.offer(found.runs.map((run, n) => [n, run.label]));
  what.value = String(kind ? found.runs.findIndex((run) => run.form.kind === kind) : found.chosen);
  cycles.value = note.value = ""; // a lot is many cells', so it stays
  const free = freeChannels();
  channel.offer(free.map((name) => [name, name]));
  const longestFree = [...free].sort((a, b) => (lastBusy.get(a) ?? 0) - (lastBusy.get(b) ?? 0))[0];
  channel.value = free.includes(found.channel) ? found.channel : longestFree;
  draw();
}

export function updateOffer(next) {
  const { used_cells, lot: fixedLot } = next.settings;
  // A newcomer's first simulated test has something to find.
  if (used_cells !== state?.settings.used_cells) age.value = used_cells ? BY_SERIAL : WELL_USED;
  if (fixedLot !== state?.settings.lot) lot.value = fixedLot ?? localStorage.getItem("lot") ?? "";
  lot.readOnly = Boolean(fixedLot);
  state = next;
  for (const { channel: name, state: doing, outcome, earlier } of state.tiles) {
    const troubled = outcome && ["void", "danger"].includes(outcome.tone);
    if (doing === "free" || (earlier && !troubled)) continue;
    if (doing !== "done" || troubled || !lastBusy.has(name)) lastBusy.set(name, performance.now());
  }
  if (!offer) return;
  // The operator may already be putting the cell there, so the channel never changes by itself.
  if (state.script?.running || (channel.value && !freeChannels().includes(channel.value))) {
    notice(`${offer.serial} was not started: its channel is no longer free. Scan it again.`);
    return cancel();
  }
  channel.offer(freeChannels().map((name) => [name, name]));
  draw();
}

export function cancel() {
  offer = null;
  latest += 1;
  draw();
}

export const stepChannel = (by) => offer && channel.step(by);
export const stepRun = (by) => offer && what.step(by);

export async function accept() {
  if (!offer || !channel.value || !reading.over) return;
  const [{ serial }, run] = [offer, chosen()];
  if (!run) throw new Error(`${serial} was not started. ${UNCHOSEN}`);
  if (run.problem) throw new Error(`${serial} was not started. ${run.problem}`);
  if (!/^\d{0,6}$/.test(cycles.value.trim())) throw new Error("Give the cycles as a whole number under a million, or leave them blank.");
  const form = { serial, channel: channel.value, ...run.form };
  for (const [name, input] of Object.entries({ lot, cycles, note })) form[name] = input.value.trim() || null;
  if (!age.node.hidden) form.sim_age = age.value || null;
  cancel();
  byId("scan").focus();
  location.hash = "channels";
  try {
    await post("start", form);
  } catch (error) {
    giveBack(serial);
    throw new Error(`${serial}: ${error.message}`);
  }
}

function freeChannels() {
  return state.tiles.filter((tile) => isIdle(tile) && !tile.unsafe).map((tile) => tile.channel);
}

function draw() {
  byId("offer").hidden = !offer;
  dispatchEvent(new Event("offer-changed"));
  if (!offer) return;
  const [{ serial, text, near }, run] = [offer, chosen()];
  const where = channel.value ? `Put ${serial} on channel ${channel.value}` : `${serial}: no channel is free`;
  show(byId("offer-serial"), where);
  const there = state.tiles.find((tile) => tile.channel === channel.value && tile.serial !== serial);
  const unfinished = there?.state === "held" || state.interrupted.some((each) => each.channel === there?.channel);
  show(byId("offer-text"), unfinished ? `${there.serial} is still there, unfinished, and has to come out. ${text}` : text);
  show(byId("offer-action"), run?.action ?? "Start");
  redraw(byId("offer-near"), near, () => near.length > 0 && ["Did you mean", ...near.map(nearButton)]);
  redraw(byId("offer-about"), run ?? null, () => (run ? about(run) : paragraph(UNCHOSEN)));
  age.node.hidden = !state.simulated || run?.form.kind === "reference";
  byId("offer-start").disabled = !channel.value || !run || Boolean(run.problem);
}

function about({ about: text, purpose, warnings, problem }) {
  const doubts = [problem, ...warnings].filter(Boolean).map((each) => paragraph(`⚠ ${each}`, "doubt"));
  return [text && element("p", {}, element("b", {}, text), ` ${purpose}`), ...doubts];
}

function nearButton(serial) {
  const onclick = telling(() => {
    cancel();
    byId("scan").focus();
    return offerFor(serial);
  });
  return element("button", { onclick }, serial);
}

lot.oninput = () => localStorage.setItem("lot", lot.value);
channel.node.onchange = draw;
what.node.onchange = () => {
  notice("");
  draw();
};
byId("offer-start").onclick = telling(accept);
byId("offer-cancel").onclick = () => {
  cancel();
  byId("scan").focus();
};
