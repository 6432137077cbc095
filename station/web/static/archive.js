// The archive: its list of cells, its reports, which the server renders and escapes, and amendments.

import { cellList, filters, firstPage } from "./cells.js";
import { Choice } from "./choice.js";
import { byId, element, paragraph } from "./dom.js";
import { onSubmit } from "./forms.js";
import { get, post, request, telling } from "./server.js";

const [found, downloads, amendments] = ["found", "downloads", "amendments"].map(byId);
const trend = new Choice("trend", "Trend against").offer([["date", "Date"], ["cycles", "Cycles"]]);
let subject = null;
let latest = 0;
let typing;

function query() {
  if (subject.summary) return { session: subject.summary, summary: true };
  return subject.serial ? { ...subject, trend: trend.value } : subject;
}

/** Show the report of `{serial}`, `{run_id}`, `{session}` or `{lot}`, a session's `{summary}`, or with null the list. */
export async function openArchive(wanted) {
  const mine = ++latest;
  if (wanted || subject) found.replaceChildren(paragraph("Reading the archive…", "quiet"));
  subject = wanted;
  downloads.hidden = amendments.hidden = true;
  byId("filters").hidden = Boolean(wanted);
  try {
    const content = await (wanted ? get("report", query(), { topic: "archive" }) : cellList(listAgain));
    if (mine !== latest) return;
    if (!wanted) return found.replaceChildren(content);
    found.innerHTML = content;
    downloads.hidden = amendments.hidden = false;
    for (const each of amendments.children) {
      each.hidden = !(each.dataset.for in wanted);
      each.open = false;
    }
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
    firstPage();
    typing = setTimeout(() => (subject ? (location.hash = "archive") : openArchive(null)), 150);
  };
}

for (const form of amendments.querySelectorAll("form")) {
  onSubmit(form, async (fields) => {
    const { serial } = await post(form.dataset.route, { ...subject, ...fields });
    form.reset();
    if (subject.serial && serial !== subject.serial) location.hash = `serial=${encodeURIComponent(serial)}`;
    else await openArchive(subject);
  });
}

trend.node.onchange = () => openArchive(subject);
byId("print").onclick = () => print();

// Not a plain link: a refusal would replace the page, and its Stop button with it.
for (const button of downloads.querySelectorAll("[data-suffix]")) {
  button.onclick = telling(async () => {
    const response = await request("download", { ...query(), suffix: button.dataset.suffix });
    const [, download] = response.headers.get("Content-Disposition").match(/"(.*)"/);
    const href = URL.createObjectURL(await response.blob());
    element("a", { href, download }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
}
