// The list of every cell: sorted, filtered and paged by the station. Recent sessions follow it.

import { badge, byId, count, element, link } from "./dom.js";
import { get } from "./server.js";

const PAGE = 50;
const COLUMNS = [
  ["serial", "Cell"],
  ["bin", "Grade"],
  ["soh", "SOH / %"],
  ["capacity", "Capacity / Ah"],
  ["resistance", "Resistance / mΩ"],
  ["lot", "Lot", "wide"],
  [null, "Cycles", "wide"],
  ["date", "Date"],
];
export const filters = { text: byId("search"), lot: byId("filter-lot"), bin: byId("filter-bin") };
let order = { sort: "date", descending: true };
let offset = 0;

const kept = JSON.parse(sessionStorage.getItem("filters")) ?? {};
for (const [name, input] of Object.entries(filters)) input.value = kept[name] ?? "";

/** The filters outlast a reload. */
export function filtersChanged() {
  offset = 0;
  sessionStorage.setItem("filters", JSON.stringify(wantedCells()));
}

function wantedCells() {
  const given = Object.entries(filters).map(([name, input]) => [name, input.value.trim()]);
  return Object.fromEntries(given.filter(([, value]) => value));
}

for (const name of ["lot", "bin"]) {
  filters[name].onfocus = async () => {
    const choices = await get("filters").catch(() => null); // the box works without them
    filters[name].list.replaceChildren(...(choices?.[name] ?? []).map((value) => element("option", { value })));
  };
}

/** The nodes of the list. `again` asks for them anew, and is told which button then gets the focus. */
export async function cellList(again) {
  const wanted = wantedCells();
  const { cells, total, sessions, trays } = await get("cells", { ...wanted, ...order, offset, limit: PAGE }, { topic: "archive" });
  if (offset && !cells.length) {
    offset = Math.max(0, Math.ceil(total / PAGE) - 1) * PAGE; // the list has shrunk
    return cellList(again);
  }
  const parts = total ? [table(COLUMNS.map((column) => heading(column, again)), cells.map(row))] : [];
  const turn = (id, label, to) => {
    const onclick = () => {
      offset = to;
      again(id);
    };
    return total > PAGE && element("button", { id, onclick, ...((to < 0 || to >= total) && { disabled: "" }) }, label);
  };
  const range = total > PAGE ? `${offset + 1} to ${offset + cells.length} of ` : "";
  parts.push(
    element(
      "div",
      { class: "pager controls" },
      element("span", {}, total ? range + count(total, "cell") : "No cell was found."),
      wanted.lot && total > 0 && link("lot", wanted.lot, "Summary of this lot"),
      turn("previous", "Previous", offset - PAGE),
      turn("next", "Next", offset + PAGE),
    ),
  );
  if (trays.length) parts.push(element("h2", {}, "Trays"), work("lot", "Tray", trays));
  if (sessions.length) parts.push(element("h2", {}, "Sessions"), work("session", "Session", sessions));
  return element("div", { class: "report" }, parts);
}

function heading([sort, label, style = ""], again) {
  if (!sort) return element("th", { class: style }, label);
  const [id, active] = [`sort-${sort}`, sort === order.sort];
  const onclick = () => {
    order = { sort, descending: active ? !order.descending : ["date", "soh", "capacity"].includes(sort) };
    offset = 0;
    again(id);
  };
  const sorted = active && { "aria-sort": order.descending ? "descending" : "ascending" };
  return element("th", { class: style, ...sorted }, element("button", { id, onclick }, label));
}

function row(cell) {
  const quietly = (text) => element("span", { class: "quiet small" }, ` ${text}`);
  return [
    element("th", { scope: "row" }, link("serial", cell.serial, cell.serial)),
    element("td", {}, badge(cell), " ", cell.simulated && element("span", { class: "simulated wide" }, "Simulated")),
    element("td", {}, cell.soh),
    element("td", {}, cell.capacity, cell.measured && quietly("measured")),
    element("td", {}, cell.resistance),
    element("td", { class: "wide" }, cell.lot && link("lot", cell.lot, cell.lot)),
    element("td", { class: "wide" }, String(cell.cycles ?? "")),
    element("td", { class: "whole" }, cell.run_id && link("run_id", cell.run_id, cell.date)),
  ];
}

function work(kind, title, rows) {
  const head = [title, "Started", "Operator", "Bench", "State"].map((text) => element("th", {}, text));
  const cells = ({ target, name, began, operator, bench, finished }) => [
    element("th", { scope: "row" }, link(kind, target, name)),
    ...[began, operator, bench, finished ? "Finished" : "Not finished"].map((text) => element("td", {}, text)),
    element("td", {}, kind === "session" && link("summary", target, "Summary")),
  ];
  return table(head, rows.map(cells));
}

function table(head, rows) {
  const bodies = rows.map((cells) => element("tbody", {}, element("tr", {}, cells)));
  return element("table", { class: "steps" }, element("thead", {}, element("tr", {}, head)), bodies);
}
