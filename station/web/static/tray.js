// The guided path for a tray of used cells: data sheet, capacity checks, learning, grading, summary.

import { Choice } from "./choice.js";
import { badge, byId, count, element, link, notice, paragraph, redraw, show } from "./dom.js";
import { fill, onSubmit } from "./forms.js";
import { limitsOf } from "./limits.js";
import { offerFor } from "./offer.js";
import { button, get, post, telling } from "./server.js";

const form = byId("tray-form");
const source = new Choice("tray-cell", "Cell type", { optional: true });
const like = new Choice("tray-like", "Chemistry", { optional: true });
let live = null; // the open tray, as the station's state has it
let progress = null; // and as the archive has it
let loaded;
let offered = null; // what the form can choose among
let mode = null; // what the form is for: "new", "correct", or null while it is hidden
let closing = false;

/** Follow the station's state. The archive is asked again only when a run or the learning has ended. */
export function showTray({ tray, tiles }) {
  live = tray;
  const key = JSON.stringify([tray?.id, tray?.revision, tray && tiles.map((tile) => tile.outcome?.run_id)]);
  if (key !== loaded) {
    loaded = key;
    openTray().catch((error) => notice(`The tray could not be read. ${error.message}`));
  }
  draw();
}

export async function openTray() {
  const asked = loaded;
  const found = await get("tray");
  if (asked !== loaded) return;
  ({ progress, ...offered } = found);
  if (mode !== "correct" || !progress) showForm(progress ? null : "new");
  draw();
}

/** A new tray's form starts with what was typed before a reload, and a correction with the tray's figures. */
function showForm(wanted) {
  const [fresh, correcting] = [wanted !== mode, wanted === "correct"];
  mode = wanted;
  form.hidden = !mode;
  source.offer([["", "From a data sheet"], ...offered.cell_types]);
  like.offer([...(correcting ? [["", "As before"]] : []), ...offered.chemistries]);
  show(byId("own-limits"), `Leave a bin blank to do without it. ${offered.without_bins}`);
  show(byId("tray-save"), correcting ? "Save the correction" : "Open the tray");
  byId("tray-cancel").hidden = !correcting;
  form.elements.name.readOnly = correcting;
  if (fresh) {
    form.reset();
    // Where an earlier tray's type could be the right one, the operator has to choose.
    source.value = correcting || offered.cell_types.length < 2 ? "" : null;
    like.value = "";
    if (correcting) fill(form, { A: "", B: "", C: "", ...progress.form, model: progress.form.name, name: live.name });
    else fill(form, { leave_at: offered.leave_at, ...JSON.parse(sessionStorage.getItem("tray")) });
  }
  showSource();
}

function draw() {
  const open = live && progress;
  const closed = mode === "new" ? offered.closed : [];
  byId("tray-line").hidden = !open;
  byId("tray-steps").hidden = Boolean(mode);
  redraw(byId("tray-line"), open && [progress, live], () => open && line());
  redraw(byId("tray-steps"), open && [progress, live, closing], () => open && guide());
  redraw(byId("closed-trays"), closed, () => closed.length > 0 && [element("h3", {}, "Earlier trays"), ...closed.map(closedTray)]);
}

function closedTray({ name, began }) {
  const reopen = button("Reopen", () => post("reopen-tray", { name }), { "aria-label": `Reopen ${name}` });
  return element("p", { class: "controls" }, element("b", {}, name), began, link("lot", name, "Summary"), reopen);
}

function correct(wanted) {
  showForm(wanted ? "correct" : null);
  draw();
}

function closeButtons() {
  const ask = (now) => () => {
    closing = now;
    draw();
  };
  if (!closing) return element("button", { onclick: ask(true) }, "Close the tray");
  const close = () => post("close-tray").finally(ask(false));
  return [element("b", {}, "Close it? Its unfinished cells keep its bins, and it can be reopened."), button("Yes, close it", close), element("button", { onclick: ask(false) }, "Keep it open")];
}

const OUTDATED = "What was learned rests on a check that has been withdrawn or moved, so its results are void until you learn again. ";
const lacking = () => progress.enough === false;
const mustLearn = () => !progress.learned && progress.checks >= progress.wanted;

/** The next thing to do, above the tiles. */
function line() {
  const { checks, wanted, learned, outdated, tally } = progress;
  const name = element("a", { href: "#tray" }, element("b", {}, live.name));
  if (outdated && !live.learning) return [name, `: ${OUTDATED}`, learnButton("Learn again")];
  if (lacking()) return [name, `: ${progress.verdict} Check more cells, and learn again. `, ...badges(tally), link("lot", live.name, "Summary")];
  if (learned) return [name, ": scan each cell to grade it. ", ...badges(tally), link("lot", live.name, "Summary")];
  if (live.learning) return [name, ": learning from the capacity checks…"];
  const next = mustLearn() ? learnButton("Learn from them") : "Scan the next cell to check it.";
  return [name, `: ${checks} of ${wanted} capacity checks are done. `, next];
}

function guide() {
  const { cell, limits, checks, wanted, least, learned, learning, new_checks, outdated, check_next, tally } = progress;
  const current = learned && !outdated ? 3 : outdated || mustLearn() || live.learning ? 2 : 1;
  const steps = [
    ["The cell type and the bins", paragraph(`${cell}.`), paragraph(limits), element("button", { onclick: () => correct(true) }, "Correct these")],
    [
      "Check the capacity of the first cells",
      paragraph(
        `${count(checks, "check")} of this cell type ${checks === 1 ? "is" : "are"} done, and about ${wanted} are advised. ` +
          "Scan a cell and press Enter. Include the best and the worst that you expect, " +
          "since the station cannot grade cells unlike those that it has checked.",
      ),
      !learned && element("progress", { "aria-label": "Capacity checks", max: wanted, value: checks }),
    ],
    [
      "Learn from the checks",
      !learned && paragraph(`The station finds how the short test relates to the measured capacities. It needs at least ${least} checks.`),
      learned && !learning && paragraph(`The station has already learned this cell type: ${learned}.`),
      learning && element("img", { src: `/api/learning.png?${learning.id}`, alt: "Each checked cell's estimate against its measured capacity" }),
      learning?.summary.map((text) => paragraph(text)),
      outdated && paragraph(OUTDATED, "attention"),
      lacking() && paragraph(`${progress.verdict} Check more cells, and learn again.`, "attention"),
      live.failure && paragraph(live.failure, "attention"),
      live.learning && [paragraph(live.learning), element("progress", { "aria-label": "Learning" })],
      !live.learning && (!learned || outdated || new_checks > 0) && learnButton(learned || outdated ? "Learn again" : "Learn", checks < least),
    ],
    [
      "Grade the other cells",
      paragraph("Scan each cell and press Enter. Its test goes on only until its bin is certain."),
      tally.length > 0 && element("p", {}, badges(tally)),
      check_next.length > 0 && element("p", { class: "controls" }, "A capacity check of these would teach it most:", check_next.map(checkButton)),
    ],
    [
      "Print the summary",
      element(
        "p",
        { class: "controls" },
        tally.length > 0 && link("lot", live.name, "Open the summary"),
        closeButtons(),
      ),
    ],
  ];
  const item = ([title, ...parts], n) => {
    const done = n < current && !(n > 0 && lacking());
    const attributes = n === current ? { "aria-current": "step" } : { class: done ? "done" : "" };
    return element("li", attributes, element("h3", {}, `${done ? "✓" : `${n + 1}.`} ${title}`), ...parts);
  };
  return [element("h2", {}, live.name), element("ol", { class: "guide" }, steps.map(item))];
}

const badges = (tally) => tally.flatMap((each) => [badge({ ...each, word: `${each.word}: ${each.count}` }), " "]);

function learnButton(label, disabled = false) {
  const onclick = telling(() => {
    location.hash = "tray";
    return post("learn");
  });
  return element("button", { class: "primary", onclick, ...(disabled && { disabled: "" }) }, label);
}

function checkButton(serial) {
  return element("button", { onclick: telling(() => offerFor(serial, "capacity")) }, serial);
}

function showSource() {
  byId("datasheet").hidden = byId("datasheet").disabled = source.value !== "";
}

source.node.onchange = showSource;
byId("tray-cancel").onclick = () => correct(false);
form.addEventListener("input", () => mode === "new" && sessionStorage.setItem("tray", JSON.stringify(Object.fromEntries(new FormData(form)))));
onSubmit(form, async ({ name, leave_at, max_minutes, model, A, B, C, "tray-cell": cell_type, "tray-like": chemistry, ...others }, confirmed) => {
  if (cell_type === undefined) throw new Error("Choose the cell type.");
  if (!cell_type && chemistry === undefined) throw new Error("Choose the cells' chemistry.");
  const figures = Object.fromEntries(Object.entries(others).filter(([field]) => !field.includes(".")));
  const cell = cell_type ? { cell_type } : { like: chemistry || null, datasheet: { name: model, ...figures } };
  await post(mode === "new" ? "tray" : "correct-tray", { name, leave_at, max_minutes: max_minutes.trim() || null, ...limitsOf({ A, B, C, ...others }), confirmed, ...cell });
  sessionStorage.removeItem("tray");
  correct(false);
  byId("scan").focus();
});
