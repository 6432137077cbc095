// What is offered for a scanned cell: its reference or its test, on a free channel.

import { Choice, ageChoice } from "./choice.js";
import { byId, notice, show } from "./dom.js";
import { giveBack } from "./keyboard.js";
import { ReadingTime } from "./reading.js";
import { get, post, telling } from "./server.js";

const READING_MS = 300; // nobody has agreed to what they had no time to read
const NEW_ONLY = "Take one only if the cell is new: it will count as 100 %.";

const what = new Choice("offer-what", "Run");
const channel = new Choice("offer-channel", "Channel");
const age = ageChoice("offer-age");
const reading = new ReadingTime(READING_MS, byId("offer-start"));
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
  offer = found;
  reading.start();
  const types = found.types.map((name) => [name, `Test against ${name}`]);
  what.offer([["", "Reference"], ...types]);
  what.node.hidden = !types.length;
  const free = freeChannels();
  channel.offer(free.map((name) => [name, name]));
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
  channel.offer(freeChannels().map((name) => [name, name]));
  draw();
}

export function cancel() {
  offer = null;
  latest += 1;
  draw();
}

export function stepChannel(by) {
  if (offer) channel.step(by);
}

export async function accept() {
  if (!offer || !channel.value || !reading.over) return;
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
  byId("offer").hidden = !offer;
  dispatchEvent(new Event("offer-changed"));
  if (!offer) return;
  const { serial, referenced } = offer;
  const other = what.value ? `It will be compared with the type ${what.value}.` : NEW_ONLY;
  const where = channel.value ? `Put ${serial} on channel ${channel.value}` : `${serial}: every channel is busy`;
  show(byId("offer-serial"), where);
  show(byId("offer-text"), referenced ? `It has a reference from ${referenced}.` : `It has no reference. ${other}`);
  show(byId("offer-action"), isTest() ? "Start test" : "Take reference");
  age.node.hidden = !(state.simulated && isTest());
  byId("offer-start").disabled = !channel.value;
}

age.step(2); // a newcomer's first test has something to find
what.node.onchange = channel.node.onchange = draw;
byId("offer-start").onclick = telling(accept);
byId("offer-cancel").onclick = () => {
  cancel();
  byId("scan").focus();
};
