// Talking to the station.

import { element, notice } from "./dom.js";

const PATIENCE_MS = 60_000;
const STOP_PATIENCE_MS = 2000;
const RETRY_MS = 300;
// A browser opens six connections to a server. Requests that wait for the archive must leave some free.
const MOST_SLOW = 3;
const PROMPT = ["state", "stop", "answer"];

const slow = new Set(); // a controller for each, in order: the first few are under way
const tabs = new BroadcastChannel("stop");

function admit() {
  for (const { go } of [...slow].slice(0, MOST_SLOW)) go();
}

/** Give up the slow requests, so that Stop has a connection. */
function giveWay() {
  for (const { controller } of slow) controller.abort();
}
tabs.onmessage = giveWay;

/** A newer request of the same `topic` cancels this one. */
export async function request(path, query = {}, { body, method, timeout = PATIENCE_MS, topic } = {}) {
  const mine = { controller: new AbortController(), topic };
  const signal = AbortSignal.any([mine.controller.signal, AbortSignal.timeout(timeout)]);
  let response;
  try {
    if (!PROMPT.includes(path)) {
      for (const other of slow) if (topic && other.topic === topic) other.controller.abort();
      await new Promise((go, fail) => {
        signal.onabort = fail;
        slow.add(Object.assign(mine, { go }));
        admit();
      });
    }
    response = await fetch(`/api/${path}?${new URLSearchParams(query)}`, {
      method,
      body: body && JSON.stringify(body),
      headers: body && { "Content-Type": "application/json" },
      signal,
    });
  } catch {
    throw Object.assign(new Error("The station did not answer."), { unanswered: true });
  } finally {
    slow.delete(mine);
    admit();
  }
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({}));
  throw Object.assign(new Error(refusal.error || `The station failed with error ${response.status}.`), refusal);
}

export const get = async (...options) => (await request(...options)).json();

/** Download a file. Not by a plain link: a refusal would replace the page, and its Stop button with it. */
export async function save(path, query) {
  const response = await request(path, query);
  const [, download] = response.headers.get("Content-Disposition").match(/"(.*)"/);
  const href = URL.createObjectURL(await response.blob());
  element("a", { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export async function post(path, body, query = {}, timeout = PATIENCE_MS) {
  const response = await request(path, query, { method: "POST", body, timeout });
  dispatchEvent(new Event("station-changed"));
  return response.json();
}

/** An event handler that shows why it failed. */
export const telling = (action) => async (...given) => {
  notice("");
  try {
    await action(...given);
  } catch (error) {
    notice(error.message);
  }
};

/** An event handler for a button, which is off until the action ends, so that a double click is one. */
export const once = (action) => telling(async ({ currentTarget: button, detail }) => {
  if (detail > 1) return;
  button.disabled = button.ariaBusy = true;
  try {
    await action();
  } finally {
    button.disabled = button.ariaBusy = null;
  }
});

export const button = (label, action, attributes = {}) => element("button", { ...attributes, onclick: once(action) }, label);

/** Stop one channel, or with none the script and every channel. It is sent until it is confirmed. */
export async function stop(channel) {
  notice("");
  // Nothing that is still queued may start after Stop all.
  if (channel === undefined) for (const { controller } of [...slow].slice(MOST_SLOW)) controller.abort();
  for (let tries = 0; ; tries += 1) {
    try {
      await post("stop", undefined, channel === undefined ? {} : { channel }, STOP_PATIENCE_MS);
      return tries && notice("Stop has now been confirmed.");
    } catch (error) {
      const again = error.unanswered ? " The page keeps trying." : "";
      notice(`STOP WAS NOT CONFIRMED. ${error.message} Switch the cycler's output off by hand.${again}`);
      if (!again) return;
      giveWay();
      tabs.postMessage("");
      await new Promise((go) => setTimeout(go, RETRY_MS));
    }
  }
}
