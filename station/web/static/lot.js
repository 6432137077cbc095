// What a lot's report offers: grading it again beside its histogram, and building packs from it.

import { byId, count, element, redraw } from "./dom.js";
import { fill, onSubmit, query } from "./forms.js";
import { limitsOf } from "./limits.js";
import { button, get, post } from "./server.js";

const [regrade, pack] = ["regrade", "pack"].map(byId);
let lot, changed;

/** `onChange` is given the lines that say what a change did. */
export async function showLot(name, onChange) {
  [lot, changed] = [name, onChange];
  const about = await get("lot", { lot });
  if (lot !== name) return;
  regrade.reset();
  fill(regrade, about.form);
  drawHistogram(about.histogram);
  drawPacks(about.packs);
}

function drawHistogram(bars) {
  const total = (counts) => Object.values(counts).reduce((sum, n) => sum + n, 0);
  const most = Math.max(...bars.map(([, counts]) => total(counts)));
  const parts = bars.flatMap(([span, counts]) => {
    const bar = element("div");
    bar.style.width = `${(100 * total(counts)) / most}%`;
    const words = Object.entries(counts).sort().map(([word, n]) => `${word}: ${n}`);
    return [element("span", {}, span), bar, element("span", {}, words.join(", "))];
  });
  byId("histogram").replaceChildren(...parts);
}

function drawPacks(names, doomed) {
  const takeApart = async (name) => changed([`${name} is taken apart, which frees ${count((await post("unpack", { name })).length, "cell")}.`]);
  const row = (name) => [
    element("b", {}, name),
    button("Show its map", async () => showMap(await get("pack", { name }))),
    name === doomed ? button("Yes, take it apart", () => takeApart(name), { class: "stop" }) : button("Take it apart", () => drawPacks(names, name)),
  ];
  redraw(byId("packs"), [names, doomed], () => names.map((name) => element("p", { class: "controls" }, row(name))));
}

function showMap(html) {
  byId("found").innerHTML = html;
  byId("changes").hidden = true;
}

onSubmit(regrade, async (fields, confirmed) => {
  const { changes, histogram } = await post("grade", { lot, ...limitsOf(fields), dry_run: !confirmed });
  if (confirmed) return changed(changes);
  drawHistogram(histogram);
  throw query(changes.join("\n"), "Yes, grade them so");
});

onSubmit(pack, async (fields) => {
  showMap(await post("pack", { lot, ...Object.fromEntries(Object.entries(fields).filter(([, text]) => text.trim())) }));
  pack.elements.name.value = "";
  drawPacks((await get("lot", { lot })).packs);
});
