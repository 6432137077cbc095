// Choosing a script, reading its plan, and starting or resuming it.

import { Choice, ageChoice } from "./choice.js";
import { byId, element, prose } from "./dom.js";
import { get, post, telling } from "./server.js";

const name = new Choice("script-name", "Script");
const age = ageChoice("script-age", { bySerial: false });
const plans = byId("script-plans");

export async function openScripts() {
  const names = await get("scripts");
  byId("no-scripts").hidden = names.length > 0;
  name.offer(names.map((each) => [each, each]));
  await showPlans();
}

async function showPlans() {
  const chosen = name.value;
  if (!chosen) return plans.replaceChildren();
  plans.replaceChildren(element("p", { class: "quiet" }, "Checking the script…"));
  const { start, resume, problem } = await get("script", { name: chosen });
  if (chosen !== name.value) return;
  const button = (label, resuming, style) =>
    element("button", { class: style, onclick: telling(() => begin(chosen, resuming)) }, label);
  const parts = [];
  if (resume) {
    parts.push(plan(`The session of ${resume.began} is not finished`, resume.plan, button("Resume", true, "primary")));
  }
  if (start) parts.push(plan("A new session", start, button("Start", false, resume ? "" : "primary")));
  else if (!resume) parts.push(plan("This script cannot run", [problem]));
  plans.replaceChildren(...parts);
}

function plan(heading, lines, button) {
  return element("section", {}, element("h2", {}, heading), element("pre", {}, prose(lines.join("\n"))), button);
}

async function begin(script, resume) {
  await post("script", { name: script, resume, sim_age: age.value || null });
  location.hash = "channels";
  byId("scan").focus();
}

name.node.onchange = telling(showPlans);
