// A barcode scanner is a keyboard that types very fast, wherever the focus happens to be, and may
// put Enter or Tab before or after the serial. None of that may be lost, or press anything.

import { byId } from "./dom.js";

const SCANNER_GAP_MS = 50; // on average; no person types a whole serial this fast
const SCANNER_LENGTH = 3;
const PAUSE_MS = 1000; // no scanner pauses this long
const LEFT_OVER_MS = 10_000; // text left in the box for this long is no part of the next serial
const AFTER_SCAN_MS = 400; // an Enter or Tab this soon after a scan is still the scanner's
const BEFORE_SCAN_MS = 100; // and so is one that a character follows this soon

const box = byId("scan");
const NO_BURST = { text: "", began: -Infinity, at: -Infinity };
let burst = NO_BURST;
let typedAt = Infinity;
let scannedAt = -Infinity;
let pending;

/** Put a serial that was not used back in the box, where the next scan replaces it. */
export function giveBack(serial) {
  if (box.value) return;
  box.value = serial;
  box.select();
}

/** `on` has scan(serial), confirm(), cancel(), stepChannel(by), stepRun(by) and stop(). */
export function listen(on) {
  addEventListener("keydown", (event) => handle(event, on), true);
  box.oninput = (event) => (typedAt = event.timeStamp);
  addEventListener("paste", (event) => takesText(event.target) || takeKeys(), true);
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
    on.stepChannel(key === "ArrowDown" ? 1 : -1);
  } else if (target === box && !box.value && !event.altKey && (key === "ArrowRight" || key === "ArrowLeft")) {
    on.stepRun(key === "ArrowRight" ? 1 : -1);
  } else if (event.ctrlKey && (inBurst(event) || justScanned(event)) && /^[jm]$/i.test(key)) {
    terminator(event, on); // a line feed or return sent as Ctrl+J or Ctrl+M
  }
}

function character(event) {
  clearTimeout(pending);
  const { key, target, timeStamp } = event;
  if (timeStamp - burst.at > PAUSE_MS) burst = { text: "", began: timeStamp, before: target.value };
  burst = { ...burst, text: burst.text + key, at: timeStamp };
  if (target === box && timeStamp - typedAt > LEFT_OVER_MS && caretAtEnd()) box.select();
  if (takesText(target)) return;
  if (key !== " ") takeKeys();
  else if (target.matches("button")) unlessScanning(event, () => target.click());
}

function terminator(event, on) {
  const { key, target } = event;
  const quickHand = key === "Tab" && target.form; // a short figure and Tab can be as fast as a scan
  const scanned = inBurst(event) && !event.shiftKey && !quickHand ? burst.text : "";
  const { before = "" } = burst;
  burst = NO_BURST;
  if (justScanned(event) && !scanned && !(target === box && box.value && key === "Enter")) {
    event.preventDefault();
  } else if (target === box && box.value.trim() && (key !== "Tab" || endsSerial(event))) {
    const serial = box.value;
    box.value = "";
    submit(event, () => on.scan(serial));
  } else if (scanned && target.matches("[data-takes-scans]:read-write")) {
    target.value = scanned;
    target.select();
    submit(event, () => target.dispatchEvent(new Event("input")));
  } else if (scanned && takesText(target)) {
    target.value = before;
    box.focus();
    submit(event, () => on.scan(scanned));
  } else if (key === "Enter" && target.matches("button, a, summary")) {
    unlessScanning(event, () => target.click());
  } else if (key === "Enter" && !target.form && (target.closest("#top") || !takesText(target))) {
    unlessScanning(event, on.confirm);
  }
}

/** The browser then types the key in hand into the box, over whatever was left there. */
function takeKeys() {
  box.focus();
  box.select();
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

const takesText = (node) => node instanceof HTMLInputElement && node.type !== "radio";
const caretAtEnd = () => box.selectionStart === box.value.length;
const endsSerial = (event) => !event.shiftKey && caretAtEnd();
const justScanned = (event) => event.timeStamp - scannedAt < AFTER_SCAN_MS;
const inBurst = ({ timeStamp }) =>
  burst.text.length >= SCANNER_LENGTH && timeStamp - burst.began < burst.text.length * SCANNER_GAP_MS;

function isCharacter({ key, ctrlKey, altKey, metaKey }) {
  const isShortcut = metaKey || (ctrlKey && !altKey); // AltGr arrives as Ctrl with Alt
  return !isShortcut && ([...key].length === 1 || key === "Dead");
}
