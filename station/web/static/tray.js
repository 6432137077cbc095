// The guided path for a tray of used cells: data sheet, capacity checks, learning, grading, summary.

import { Choice } from "./choice.js";
import { badge, byId, count, element, link, notice, paragraph, redraw, show } from "./dom.js";
import { onSubmit } from "./forms.js";
import { offerFor } from "./offer.js";
import { get, post, telling } from "./server.js";

const form = byId("tray-form");
const source = new Choice("tray-cell", "Cell type");
const like = new Choice("tray-like", "Chemistry", { optional: true });
let live = null; // the open tray, as the station's state has it
let progress = null; // and as the archive has it
let loaded;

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
  progress = found.progress;
  form.hidden = Boolean(progress);
  source.offer([["", "From a data sheet"], ...found.cell_types]);
  like.offer(found.chemistries);
  show(byId("own-limits"), `Leave a bin blank to do without it. ${found.without_bins}`);
  showSource();
  draw();
}

function draw() {
  const open = live && progress;
  byId("tray-line").hidden = !open;
  redraw(byId("tray-line"), open && [progress, live], () => open && line());
  redraw(byId("tray-steps"), open && [progress, live], () => open && guide());
}

const mustLearn = () => !progress.learned && progress.checks >= progress.wanted;

/** The next thing to do, above the tiles. */
function line() {
  const { checks, wanted, learned, tally } = progress;
  const name = element("a", { href: "#tray" }, element("b", {}, `Tray ${live.name}`));
  if (learned) return [name, ": scan each cell to grade it. ", ...badges(tally), link("lot", live.name, "Summary")];
  if (live.learning) return [name, ": learning from the capacity checks…"];
  const next = mustLearn() ? learnButton("Learn from them") : "Scan the next cell to check it.";
  return [name, `: ${checks} of ${wanted} capacity checks are done. `, next];
}

function guide() {
  const { cell, limits, checks, wanted, least, learned, learning, new_checks, check_next, tally } = progress;
  const current = learned ? 3 : mustLearn() || live.learning ? 2 : 1;
  const steps = [
    ["The cell type and the bins", paragraph(`${cell}.`), paragraph(limits)],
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
      live.failure && paragraph(live.failure, "attention"),
      live.learning && [paragraph(live.learning), element("progress", { "aria-label": "Learning" })],
      !live.learning && (!learned || new_checks > 0) && learnButton(learned ? "Learn again" : "Learn", checks < least),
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
        element("button", { onclick: telling(() => post("close-tray")) }, "Close the tray"),
      ),
    ],
  ];
  const item = ([title, ...parts], n) => {
    const attributes = n === current ? { "aria-current": "step" } : { class: n < current ? "done" : "" };
    return element("li", attributes, element("h3", {}, `${n < current ? "✓" : `${n + 1}.`} ${title}`), ...parts);
  };
  return [element("h2", {}, `Tray ${live.name}`), element("ol", { class: "guide" }, steps.map(item))];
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
  byId("datasheet").hidden = byId("datasheet").disabled = Boolean(source.value);
}

source.node.onchange = showSource;
onSubmit(form, async ({ name, model, A, B, C, "tray-cell": cell_type, "tray-like": chemistry, ...figures }, confirmed) => {
  if (!cell_type && !chemistry) throw new Error("Choose the cells' chemistry.");
  const bins = Object.fromEntries(Object.entries({ A, B, C }).filter(([, least]) => least.trim()));
  const cell = cell_type ? { cell_type } : { like: chemistry, datasheet: { name: model, ...figures } };
  await post("tray", { name, bins, confirmed, ...cell });
  form.reset();
  byId("scan").focus();
});
