// What was cut off when the station last stopped, and the button that takes it up again.

import { byId, element, link, redraw } from "./dom.js";
import { once, post } from "./server.js";

const CHECK = "Check that each cycler's output is off and that each cell is still where its tile says. ";

export function showUnfinished({ unfinished: session, interrupted }) {
  byId("unfinished").hidden = !session && !interrupted.length;
  byId("resume").hidden = !session?.script && !interrupted.length;
  redraw(byId("unfinished-text"), [session, interrupted], () => (interrupted.length ? runs(interrupted) : session && script(session)));
}

function runs(interrupted) {
  const names = interrupted.map(({ serial, channel }) => `${serial} on channel ${channel}`).join(", ");
  return [element("b", {}, `Interrupted: ${names}. `), CHECK, "Resume finishes each, from its start unless it only lacks its estimate."];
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

byId("resume").onclick = once(() => {
  byId("scan").focus();
  return post("resume", {});
});
byId("dismiss").onclick = once(() => post("dismiss"));
