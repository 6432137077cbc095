// A barcode scanner is a keyboard that types very fast, wherever the focus happens to be, and may
// put Enter or Tab before or after the serial. None of that may be lost, or press anything.

import { byId } from "./dom.js";

const SCANNER_GAP_MS = 50; // no person types a whole serial this fast
const SCANNER_LENGTH = 3;
const AFTER_SCAN_MS = 400; // an Enter or Tab this soon after a scan is still the scanner's
const BEFORE_SCAN_MS = 100; // and so is one that a character follows this soon

const box = byId("scan");
let burst = { text: "", at: -Infinity };
let scannedAt = -Infinity;
let pending;

/** Put a serial that was not used back in the box, where the next scan replaces it. */
export function giveBack(serial) {
  if (box.value) return;
  box.value = serial;
  box.select();
}

/** `on` has scan(serial), confirm(), cancel(), step(by) and stop(). */
export function listen(on) {
  addEventListener("keydown", (event) => handle(event, on), true);
  addEventListener("paste", (event) => takesText(event.target) || box.focus(), true);
}

function handle(event, on) {
  const { key, target } = event;
  if (event.isComposing || !key) return;
  if (event.altKey && !event.ctrlKey && event.code === "KeyS") {
    event.preventDefault();
    on.stop();
  } else if (key === "Enter" || key === "Tab") {
    terminator(event, on);
  } else if (isCharacter(event)) {
    character(event);
  } else if (key === "Escape") {
    box.value = "";
    box.focus();
    on.cancel();
  } else if (target === box && (key === "ArrowDown" || key === "ArrowUp")) {
    event.preventDefault();
    on.step(key === "ArrowDown" ? 1 : -1);
  } else if (event.ctrlKey && (inBurst(event) || justScanned(event)) && /^[jm]$/i.test(key)) {
    terminator(event, on); // a line feed or return sent as Ctrl+J or Ctrl+M
  }
}

function character(event) {
  clearTimeout(pending);
  const { key, target, timeStamp } = event;
  const before = timeStamp - burst.at < SCANNER_GAP_MS ? burst.text : "";
  burst = { text: before + key, at: timeStamp };
  if (takesText(target)) return;
  if (key !== " ") box.focus(); // the browser then types it there
  else if (target.matches("button")) unlessScanning(event, () => target.click());
}

function terminator(event, on) {
  const { key, target } = event;
  const scanned = inBurst(event) && !event.shiftKey ? burst.text : "";
  burst = { text: "", at: -Infinity };
  if (justScanned(event) && !scanned && !(target === box && box.value && key === "Enter")) {
    event.preventDefault();
  } else if (target === box && box.value.trim() && (scanned || key === "Enter")) {
    const serial = box.value;
    box.value = "";
    submit(event, () => on.scan(serial));
  } else if (scanned && target.id === "search") {
    target.value = scanned;
    target.select();
    submit(event, () => target.dispatchEvent(new Event("input")));
  } else if (scanned && takesText(target)) {
    target.value = target.defaultValue;
    box.focus();
    submit(event, () => on.scan(scanned));
  } else if (key === "Enter" && target.matches("button, a")) {
    unlessScanning(event, () => target.click());
  } else if (key === "Enter" && (target === box || !takesText(target))) {
    unlessScanning(event, on.confirm);
  }
}

function submit(event, action) {
  event.preventDefault();
  scannedAt = event.timeStamp;
  action();
}

function unlessScanning(event, action) {
  event.preventDefault();
  clearTimeout(pending);
  if (!event.repeat) pending = setTimeout(action, BEFORE_SCAN_MS);
}

const takesText = (node) => node instanceof HTMLInputElement;
const justScanned = (event) => event.timeStamp - scannedAt < AFTER_SCAN_MS;
const inBurst = (event) =>
  burst.text.length >= SCANNER_LENGTH && event.timeStamp - burst.at < SCANNER_GAP_MS * 2;

function isCharacter({ key, ctrlKey, altKey, metaKey }) {
  const isShortcut = metaKey || (ctrlKey && !altKey); // AltGr arrives as Ctrl with Alt
  return !isShortcut && ([...key].length === 1 || key === "Dead");
}
