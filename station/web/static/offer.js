// What is offered for a scanned cell: its reference or its test, on a free channel.

import { byId, notice, setOptions, show } from "./dom.js";
import { giveBack } from "./keyboard.js";
import { get, post, telling } from "./server.js";

const READING_MS = 300; // nobody has agreed to what they had no time to read

const [panel, what, age, channel] = ["offer", "offer-what", "offer-age", "offer-channel"].map(byId);
const lastBusy = new Map();
let state;
let offer = null;
let latest = 0;

export const offeredChannel = () => (offer ? channel.value : undefined);

export async function offerFor(serial) {
  const dropped = offer?.serial;
  cancel();
  const mine = latest;
  let found;
  try {
    found = await get("offer", { serial });
  } catch (error) {
    giveBack(serial);
    throw error;
  }
  if (mine !== latest) return notice(`${found.serial} was not started.`);
  if (dropped && dropped !== found.serial) notice(`${dropped} was not started.`);
  offer = { ...found, shownAt: performance.now() };
  const types = found.types.map((name) => [name, `Test a used cell against ${name}`]);
  setOptions(what, [["", "Reference of a new cell"], ...types]);
  const free = freeChannels();
  setOptions(channel, free.map((name) => [name, name]));
  const longestFree = [...free].sort((a, b) => (lastBusy.get(a) ?? 0) - (lastBusy.get(b) ?? 0))[0];
  channel.value = free.includes(found.channel) ? found.channel : longestFree;
  draw();
}

export function updateOffer(next) {
  state = next;
  for (const { channel: name, state: doing, outcome } of state.tiles) {
    if (doing === "free") continue;
    const troubled = outcome && ["void", "danger"].includes(outcome.tone);
    if (doing !== "done" || troubled || !lastBusy.has(name)) lastBusy.set(name, performance.now());
  }
  if (!offer) return;
  // The operator may already be putting the cell there, so the channel never changes by itself.
  if (state.script?.running || (channel.value && !freeChannels().includes(channel.value))) {
    notice(`${offer.serial} was not started: its channel has been taken. Scan it again.`);
    return cancel();
  }
  setOptions(channel, freeChannels().map((name) => [name, name]));
  draw();
}

export function cancel() {
  offer = null;
  latest += 1;
  draw();
}

export function stepChannel(by) {
  if (!offer || !channel.length) return;
  channel.selectedIndex = (channel.selectedIndex + by + channel.length) % channel.length;
  draw();
}

export async function accept() {
  if (!offer || !channel.value || performance.now() - offer.shownAt < READING_MS) return;
  const { serial } = offer;
  const form = { serial, channel: channel.value, kind: isTest() ? "test" : "reference" };
  if (isTest()) form.against = what.value || null;
  if (isTest() && state.simulated) form.sim_age = age.value || null;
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

const isTest = () => Boolean(offer.referenced || what.value);

function freeChannels() {
  return state.tiles.filter((tile) => ["free", "done"].includes(tile.state)).map((tile) => tile.channel);
}

function draw() {
  panel.hidden = !offer;
  dispatchEvent(new Event("offer-changed"));
  if (!offer) return;
  const known = offer.referenced
    ? `has a reference from ${offer.referenced}.`
    : "has no reference. Take one only if the cell is new: it will count as 100 %.";
  const where = channel.value ? `Put it on channel ${channel.value}, then start.` : "Every channel is busy.";
  show(byId("offer-serial"), offer.serial);
  show(byId("offer-text"), `${known} ${where}`);
  show(byId("offer-action"), isTest() ? "Start test" : "Take reference");
  byId("offer-what-label").hidden = what.length < 2;
  byId("offer-age-label").hidden = !(state.simulated && isTest());
  byId("offer-start").disabled = !channel.value;
}

what.onchange = channel.onchange = draw;
byId("offer-start").onclick = telling(accept);
byId("offer-cancel").onclick = () => {
  cancel();
  byId("scan").focus();
};
