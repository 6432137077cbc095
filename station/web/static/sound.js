// A sound for a cell that has finished, made by the browser itself.

import { remembered } from "./dom.js";

const NOTE_S = 0.18;
const GOOD = [660, 880];
const OTHER = [440, 330];
const DANGER = [988, 740, 988, 740, 988, 740, 988, 740];

let audio;
let heard = null;
const isOn = remembered("sound", () => false, () => isOn() && play(GOOD));

/** Play once for whatever has finished since the last call: rising if all is well, else falling. */
export function announce({ tiles }) {
  const done = tiles.filter((tile) => tile.outcome && !tile.earlier);
  const key = ({ channel, serial, run_id }) => JSON.stringify([channel, run_id ?? serial]);
  const tones = done.filter((tile) => heard && !heard.has(key(tile))).map((tile) => tile.outcome.tone);
  heard = new Set(done.map(key));
  if (!isOn() || !tones.length) return;
  if (tones.includes("danger")) play(DANGER);
  else play(tones.every((tone) => ["pass", "info"].includes(tone)) ? GOOD : OTHER);
}

function play(pitches) {
  audio ??= new AudioContext();
  audio.resume(); // a browser allows it once the page has had a key or a click
  pitches.forEach((frequency, n) => {
    const start = audio.currentTime + n * NOTE_S;
    const [note, volume] = [new OscillatorNode(audio, { frequency }), new GainNode(audio)];
    volume.gain.setValueAtTime(0.3, start).exponentialRampToValueAtTime(0.01, start + NOTE_S);
    note.connect(volume).connect(audio.destination);
    note.start(start);
    note.stop(start + NOTE_S);
  });
}
