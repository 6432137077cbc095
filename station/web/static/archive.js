// Searching the archive and reading its reports, which the server renders and escapes.

import { byId, element } from "./dom.js";
import { get, request, telling } from "./server.js";

const [search, found, downloads] = ["search", "found", "downloads"].map(byId);
let subject = null;
let latest = 0;
let typing;

/** Show the report of `{serial}`, `{run_id}` or `{session}`, or with null the search. */
export async function openArchive(wanted) {
  const mine = ++latest;
  if (wanted || subject) found.replaceChildren(element("p", { class: "quiet" }, "Reading the archive…"));
  subject = wanted;
  downloads.hidden = true;
  try {
    const html = await (wanted ? get("report", wanted) : get("search", { text: search.value }));
    if (mine !== latest) return;
    found.innerHTML = html;
    downloads.hidden = !wanted;
  } catch (error) {
    if (mine === latest) found.replaceChildren(element("p", { class: "attention" }, error.message));
  }
}

search.oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(() => (subject ? (location.hash = "archive") : openArchive(null)), 150);
};

// Not a plain link: a refusal would replace the page, and its Stop button with it.
for (const button of downloads.querySelectorAll("button")) {
  button.onclick = telling(async () => {
    const response = await request("download", { ...subject, suffix: button.dataset.suffix });
    const [, download] = response.headers.get("Content-Disposition").match(/"(.*)"/);
    const href = URL.createObjectURL(await response.blob());
    element("a", { href, download }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  });
}
