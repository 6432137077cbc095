// The alarm for an output that was not confirmed off. Its channel is withheld until it is made safe.

import { byId, show } from "./dom.js";
import { once, post } from "./server.js";

let channels = [];

/** Raise or lower the alarm, and say whether it is up. The tiles keep their warnings either way. */
export function showDanger(tiles) {
  channels = tiles.filter((tile) => tile.unsafe).map((tile) => tile.channel);
  const words = `DANGER, channel ${channels.join(", ")}: the output may still be on. Switch the cycler off or disconnect the cell now.`;
  show(byId("danger-text"), channels.length > 0 && words);
  byId("danger").hidden = !channels.length;
  return channels.length > 0;
}

byId("danger-seen").onclick = once(() => {
  byId("scan").focus();
  return post("made-safe", { channels });
});
