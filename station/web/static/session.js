// A running script: its open question, and how its steps have come out.

import { badge, byId, count, element, link, prose, redraw, show, warning } from "./dom.js";
import { giveBack } from "./keyboard.js";
import { ReadingTime } from "./reading.js";
import { post, telling } from "./server.js";

const READING_MS = 500; // the second half of a double click must not answer the next question
const CHOICES = {
  yes: "It is in place",
  skip: "Skip this cell",
  done: "No more cells",
  retry: "Try again",
  continue: "Set the cell aside",
  stop: "End the session",
};

let question = null;
const reading = new ReadingTime(READING_MS, byId("question-choices"));

export const askedChannel = () => question?.channel;

export function showSession(script) {
  const next = script?.question ?? null;
  if (next?.id !== question?.id) reading.start();
  question = next;
  byId("question").hidden = !question;
  if (question) {
    show(byId("question-text"), wording(question));
    show(byId("question-said"), script.said.join(" "));
    redraw(byId("question-choices"), question.id, choices);
  }
  const [line, steps] = [byId("session-line"), byId("session-steps")];
  line.hidden = !script;
  steps.hidden = !script?.step_count;
  if (!script) return;
  const said = question || !script.running ? [] : script.said.slice(-1);
  const words = [progress(script), ...script.problems, ...said];
  if (script.reports.length) words.push(`Written: ${script.reports.join(", ")}.`);
  redraw(line, [script.name, script.session, words], () => [
    element("b", {}, script.name),
    ...prose(` ${words.join(" ")} `),
    script.session && link("session", script.session, "Session report"),
    " ",
    script.session && link("summary", script.session, "Summary"),
  ]);
  redraw(steps, script.steps, () => stepsTable(script.steps));
}

/** Take down a question that can no longer be answered, and the claim that a script is running. */
export function loseSession() {
  question = null;
  byId("question").hidden = byId("session-line").hidden = true;
}

export async function answerWithScan(serial) {
  try {
    if (!question) throw new Error("The script is not asking for a cell just now.");
    if (!["scan", "mount"].includes(question.kind)) throw new Error("Answer the question first.");
    await answer(serial);
  } catch (error) {
    giveBack(serial);
    throw new Error(`${serial} was not used. ${error.message}`);
  }
}

/** A bare Enter confirms a prompt, but never says that a cell was changed. */
export async function confirmPrompt() {
  if (question?.kind === "confirm") await choose("yes");
}

async function choose(choice) {
  if (question && reading.over) await answer(choice);
}

function answer(text) {
  byId("scan").focus();
  return post("answer", { question: question.id, text });
}

function wording({ kind, text, channel, serial, choices: words }) {
  if (kind === "mount") return `Put cell ${serial} on channel ${channel}, then scan it.`;
  if (kind === "confirm") return channel ? `Channel ${channel}: ${text}` : text;
  return words.includes("done") ? `Channel ${channel} is free. Put in the next cell and scan it.` : text;
}

function choices() {
  const button = (choice, attributes, ...label) =>
    element("button", { onclick: telling(() => choose(choice)), ...attributes }, label);
  if (question.kind === "confirm") {
    return button("yes", { class: "primary" }, "Continue ", element("kbd", {}, "Enter"));
  }
  return question.choices.map((choice) => button(choice, {}, CHOICES[choice] ?? choice));
}

function progress({ running, finished, problems, step_count: done, step_total: total, tally }) {
  const steps = count(done, "step");
  if (running) return `is running: ${total > 1 ? `${done} of ${total} steps` : steps} so far.`;
  const counts = Object.entries(tally).map(([word, n]) => `${word}: ${n}`).join(", ");
  const left = finished || problems.length ? "" : " To do what is left, resume it under Scripts.";
  return `has ${finished ? "finished" : "ended"}: ${steps}${counts && ` (${counts})`}.${left}`;
}

function soh({ figure, soh: estimate, brief, measured }) {
  return figure && [element("b", {}, figure.value), ` (${measured ? brief : estimate.interval})`];
}

function stepsTable(steps) {
  const headings = ["Cell", "Step", "Channel", "Outcome", "SOH (95 % interval)", "Notes"];
  const heading = (text) => element("th", ["Step", "Channel"].includes(text) ? { class: "wide" } : {}, text);
  const pressing = (step) => step.findings.filter((each) => !each.routine).map(({ text }) => text);
  const warnings = [...new Set(steps.flatMap(pressing))].sort();
  const notes = (step) => [...step.notes, ...pressing(step).map((text) => `Warning ${warnings.indexOf(text) + 1}.`)];
  const row = (step) =>
    element(
      "tr",
      {},
      element("th", { scope: "row" }, step.run_id ? link("run_id", step.run_id, step.serial) : step.serial),
      element("td", { class: "wide" }, step.kind),
      element("td", { class: "wide" }, step.channel),
      element("td", {}, badge(step)),
      element("td", { class: "whole" }, soh(step)),
      element("td", { class: "quiet small" }, prose(notes(step).join(" "))),
    );
  const head = element("thead", {}, element("tr", {}, headings.map(heading)));
  return [
    element("table", { class: "steps" }, head, steps.map((step) => element("tbody", {}, row(step)))),
    ...warnings.map((text, n) => warning(text, ` ${n + 1}`)),
  ];
}
