// Talking to the station.

import { notice } from "./dom.js";

const PATIENCE_MS = 60_000;

export async function request(path, query = {}, { body, method, timeout = PATIENCE_MS } = {}) {
  let response;
  try {
    response = await fetch(`/api/${path}?${new URLSearchParams(query)}`, {
      method,
      body: body && JSON.stringify(body),
      headers: body && { "Content-Type": "application/json" },
      signal: AbortSignal.timeout(timeout),
    });
  } catch {
    throw new Error("The station did not answer.");
  }
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({}));
  throw Object.assign(new Error(refusal.error || `The station failed with error ${response.status}.`), refusal);
}

export const get = async (...options) => (await request(...options)).json();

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

/** Stop one channel, or with none the script and every channel. */
export const stop = telling(async (channel) => {
  try {
    await post("stop", undefined, channel === undefined ? {} : { channel }, 4000);
  } catch (error) {
    throw new Error(`STOP WAS NOT CONFIRMED. ${error.message} Switch the cycler's output off by hand.`);
  }
});
