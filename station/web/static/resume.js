// What was cut off when the station last stopped, and the button that takes it up again.

import { BY_SERIAL, ageChoice } from "./choice.js";
import { byId, element, link, redraw } from "./dom.js";
import { post, telling } from "./server.js";

const CHECK = "Check that each cycler's output is off and that each cell is still where its tile says. ";
const age = ageChoice("unfinished-age");

export function showUnfinished({ unfinished: session, interrupted, simulated, settings }) {
  byId("unfinished").hidden = !session && !interrupted.length;
  byId("resume").hidden = !session?.script && !interrupted.length;
  age.node.hidden = !simulated || !interrupted.length;
  redraw(byId("unfinished-text"), [session, interrupted], () => {
    if (settings.used_cells) age.value = BY_SERIAL;
    return interrupted.length ? runs(interrupted) : session && script(session);
  });
}

function runs(interrupted) {
  const names = interrupted.map(({ serial, channel }) => `${serial} on channel ${channel}`).join(", ");
  return [element("b", {}, `Interrupted: ${names}. `), CHECK, "Resume runs each again from its start."];
}

function script({ name, began, session, script: file }) {
  return [
    element("b", {}, name),
    ` of ${began} is not finished. See `,
    link("session", session, "what was done"),
    ". ",
    file ? CHECK : "Its script is not in this station's folder of scripts, so the page cannot resume it.",
  ];
}

byId("resume").onclick = telling(() => {
  byId("scan").focus();
  return post("resume", { sim_age: (!age.node.hidden && age.value) || null });
});
byId("dismiss").onclick = telling(() => post("dismiss"));
