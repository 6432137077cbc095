// The archive: its list of cells, its reports, which the server renders and escapes, and amendments.

import { cellList, filters, filtersChanged } from "./cells.js";
import { Choice } from "./choice.js";
import { byId, paragraph, redraw } from "./dom.js";
import { onSubmit, query as ask } from "./forms.js";
import { offerLabels } from "./labels.js";
import { showLot } from "./lot.js";
import { get, post, save, telling } from "./server.js";

const [found, downloads, amendments] = ["found", "downloads", "amendments"].map(byId);
const trend = new Choice("trend", "Trend against").offer([["date", "Date"], ["cycles", "Cycles"]]);
const forms = amendments.querySelectorAll("form[data-route]");
let subject = null;
let latest = 0;
let typing;

function query() {
  if (subject.summary) return { session: subject.summary, summary: true };
  return subject.serial || subject.lot ? { ...subject, trend: trend.value } : subject;
}

/** Show the report of `{serial}`, `{run_id}`, `{session}` or `{lot}`, a session's `{summary}`, or with null the list. */
export async function openArchive(wanted) {
  const mine = ++latest;
  if (wanted || subject) found.replaceChildren(paragraph("Reading the archive…", "quiet"));
  if (JSON.stringify(wanted) !== JSON.stringify(subject)) for (const form of forms) form.reset();
  subject = wanted;
  showChanges([]);
  downloads.hidden = amendments.hidden = true;
  byId("filters").hidden = Boolean(wanted);
  try {
    const content = await (wanted ? get("report", query(), { topic: "archive" }) : cellList(listAgain));
    if (mine !== latest) return;
    if (!wanted) return found.replaceChildren(content);
    found.innerHTML = content;
    downloads.hidden = amendments.hidden = false;
    for (const each of amendments.children) {
      each.hidden = !each.dataset.for.split(" ").some((name) => name in wanted);
      each.open = false;
    }
    if (wanted.lot) await showLot(wanted.lot, (lines) => openArchive(wanted).then(() => showChanges(lines)));
  } catch (error) {
    if (mine === latest) found.replaceChildren(paragraph(error.message, "attention"));
  }
}

async function listAgain(focus) {
  await openArchive(null);
  byId(focus)?.focus();
}

for (const input of Object.values(filters)) {
  input.oninput = () => {
    clearTimeout(typing);
    if (subject) filters.lot.value = filters.bin.value = ""; // they are out of sight
    filtersChanged();
    typing = setTimeout(() => (subject ? (location.hash = "archive") : openArchive(null)), 150);
  };
}

function showChanges(lines) {
  redraw(byId("changes"), lines, () => lines.map((line) => paragraph(line)));
  byId("changes").hidden = !lines.length;
}

// A form with `data-confirm` first asks the station what it would change.
for (const form of forms) {
  onSubmit(form, async (fields, confirmed) => {
    const [about, { route, confirm }] = [subject, form.dataset];
    const given = Object.fromEntries(Object.entries(fields).filter(([, value]) => value));
    const trial = confirm && !confirmed;
    const { serial, changes } = await post(route, { ...about, ...given, ...(trial && { dry_run: true }) });
    if (trial) {
      if (subject === about) throw ask(changes.join("\n"), confirm);
      return;
    }
    if (subject !== about) return subject ? null : openArchive(null);
    form.reset();
    const renamed = about.serial && serial !== about.serial;
    if (renamed) history.replaceState(null, "", `#serial=${encodeURIComponent(serial)}`);
    await openArchive(renamed ? { serial } : about);
    showChanges(changes);
  });
}

trend.node.onchange = () => openArchive(subject);
byId("print").onclick = () => print();

for (const button of downloads.querySelectorAll("[data-suffix]")) {
  button.onclick = telling(() => save("download", { ...query(), ...button.dataset }));
}
offerLabels(byId("labels"), () => subject);
offerLabels(byId("new-labels"));
