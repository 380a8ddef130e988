// The tables of buses, branches and points, and the page of what has been learned.

import { address, ask, newestOnly } from "./ask.js";
import { button, byId, chip, count, element, figure, fill, fixed, set } from "./theme.js";

const text = String;
const places = (decimals) => (value) => fixed(value, decimals);
// Each column is its key, its title and its format. The daemon cannot sort by those of `UNSORTED`.
const TABLES = {
  bus: {
    sort: "vm_pu",
    columns: [
      ["name", "Bus", text], ["vm_pu", "pu", places(4)], ["status", "Status", text], ["vm_std_pu", "σ", places(4)],
      ["va_deg", "Angle, °", places(2)], ["p_mw", "MW", figure], ["q_mvar", "Mvar", figure], ["base_kv", "Level, kV", (kv) => kv || "–"],
    ],
  },
  branch: {
    sort: "-loading_percent",
    columns: [
      ["name", "Branch", text], ["loading_percent", "Loading, %", places(1)], ["status", "Status", text], ["i_from_a", "A from", figure],
      ["i_to_a", "A to", figure], ["p_from_mw", "MW", figure], ["q_from_mvar", "Mvar", figure], ["rating_mva", "Rating, MVA", figure],
      ["where", "Between", text],
    ],
  },
  point: {
    sort: "-normalized",
    columns: [
      ["name", "Point", text], ["normalized", "Normalized", places(1)], ["status", "Status", text], ["measured", "Measured", figure],
      ["estimated", "Estimated", figure], ["sigma", "σ", (sigma) => sigma?.toPrecision(2) ?? "–"], ["unit", "Unit", text], ["where", "Meters", text],
    ],
  },
};
const UNSORTED = ["where", "unit"];
const TONES = { "left out": "bad", overloaded: "limit", "too low": "limit", "too high": "limit", silent: "warn", unobservable: "warn", suspended: "ordered" };

export class Sheet {
  constructor(select) {
    Object.assign(this, { select, ask: newestOnly("table") });
    this.table = byId("sheet-table");
    byId("sheet-filter").oninput = () => this.refresh();
  }

  async show(kind, at) {
    if (kind !== this.kind) byId("sheet-filter").value = "";
    Object.assign(this, { kind, at });
    await this.refresh();
  }

  async refresh() {
    const { kind, at } = this;
    const { sort, columns } = TABLES[kind];
    const query = { kind, sort, at, text: byId("sheet-filter").value };
    const answer = await this.ask(query);
    if (!answer) return;
    if (this.headed !== kind + sort) this.table.tHead.replaceChildren(element("tr", "", ...columns.map((column) => this.head(column))));
    this.headed = kind + sort;
    const rows = answer.references.map((reference, row) => {
      const cells = columns.map(([key, , format]) => element("td", format === text ? "text" : "", format(answer.columns[key][row])));
      const line = element("tr", TONES[answer.columns.status[row]], ...cells);
      // A press outlasts a refresh of the rows, which a click would not.
      line.onpointerdown = () => (this.pressed = reference);
      return line;
    });
    this.table.tBodies[0].replaceChildren(...rows);
    this.table.tBodies[0].onpointerup = () => this.pressed && this.select(this.pressed, { stay: true });
    set("sheet-count", rows.length < answer.total ? `the first ${rows.length} of ${count(answer.total)}` : `${count(answer.total)} in all`);
    byId("sheet-csv").href = address("table", { ...query, format: "csv" });
  }

  head([key, title, format]) {
    const table = TABLES[this.kind];
    const sortBy = () => {
      const first = format === text && key !== "status" ? key : `-${key}`;
      table.sort = table.sort === first ? (first === key ? `-${key}` : key) : first;
      this.refresh();
    };
    const cell = element("th", format === text ? "text" : "", UNSORTED.includes(key) ? title : button("", sortBy, title));
    if ([key, `-${key}`].includes(table.sort)) cell.setAttribute("aria-sort", table.sort === key ? "ascending" : "descending");
    return cell;
  }
}

export async function showLearned(select) {
  const lessons = await ask("learned");
  const card = ({ kind, what, modelled, estimated, std, applied, message, named }) => {
    const precise = (value) => (value == null ? "–" : d3.format(".4~g")(value));
    const figures = `${what}: ${modelled == null ? "" : `${precise(modelled)} → `}${precise(estimated)} ± ${precise(std && Number(std.toPrecision(2)))}`;
    const parts = [element("b", "", figures), element("small", "", applied ? "applied" : "not applied"), element("span", "", message)];
    const footer = element("footer", "", ...named.slice(0, 6).map((one) => chip(one, select)));
    return element("li", `card ${kind}`, button("", () => named.length && select(named[0]), ...parts), footer);
  };
  for (const [kind, none] of [["calibration", "No meter has shown a lasting fault."], ["model", "No parameter has shown itself to be wrong."]]) {
    const own = lessons.filter((lesson) => lesson.kind === kind);
    fill(`learned-${kind}`, JSON.stringify(own), () => own.map(card), none);
  }
}
