// The alarm for an output that was not confirmed off. One left standing would hide the next.

import { byId, show } from "./dom.js";

const madeSafe = new Set();
let unsafe = [];

/** Raise or lower the alarm, and say whether it is up. The tiles keep their warnings either way. */
export function showDanger(tiles) {
  const live = tiles.filter((tile) => tile.outcome?.tone === "danger");
  for (const seen of madeSafe) if (!live.some((tile) => key(tile) === seen)) madeSafe.delete(seen);
  unsafe = live.filter((tile) => !madeSafe.has(key(tile)));
  const names = unsafe.map((tile) => tile.channel).join(", ");
  const words = `DANGER, channel ${names}: the output may still be on. Switch the cycler off or disconnect the cell now.`;
  show(byId("danger-text"), unsafe.length > 0 && words);
  byId("danger").hidden = !unsafe.length;
  return unsafe.length > 0;
}

const key = ({ channel, serial, run_id }) => JSON.stringify([channel, serial, run_id]);

byId("danger-seen").onclick = () => {
  for (const tile of unsafe) madeSafe.add(key(tile));
  byId("danger").hidden = true;
  byId("scan").focus();
};
