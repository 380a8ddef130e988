// The time that the page shows, and the charts through time: of J, or of what is selected.

import { address, newestOnly } from "./ask.js";
import { trendChart } from "./charts.js";
import { command } from "./operator.js";
import { byId, chip, choices, element, set, titled } from "./theme.js";

const SHORT_SPAN_S = 300;
const REFRESH_MS = { short: 1000, long: 10000 }; // a long chart hardly moves
const OBJECTIVE_LINES = [{ role: "estimated", label: "J" }, { role: "limit", label: "threshold" }];

const localTime = (seconds) => d3.timeFormat("%Y-%m-%dT%H:%M:%S")(new Date(seconds * 1000));

export class History {
  // `onMove` is called once `past` has changed: to a stored scan with its alarms, or to null.
  constructor(onMove, select) {
    Object.assign(this, { onMove, select, past: null, selected: null, middle: null, charts: [], dueAt: 0 });
    this.ask = { past: newestOnly("past"), trend: newestOnly("trend"), element: newestOnly("element") };
    this.objective = trendChart(byId("objective-chart"), byId("objective-key"), OBJECTIVE_LINES, (time) => this.goTo(time));
    choices("spans", (span) => {
      const isFirst = !this.spanS;
      Object.assign(this, { spanS: Number(span), middle: this.at });
      if (!isFirst) this.refresh();
    })(String(SHORT_SPAN_S));
    byId("slider").oninput = ({ target }) => this.goTo(Number(target.value));
    // The box shows whole seconds, and means the last scan within one.
    byId("moment").onchange = ({ target }) => target.value && this.goTo(new Date(target.value) / 1000 + 0.999);
    for (const step of ["earlier", "later"]) byId(step).onclick = () => this.goTo(this.at ?? this.newest, step);
    byId("live").onclick = () => this.goLive();
    byId("detail-close").onclick = () => this.open(null);
  }

  get at() {
    return this.past?.estimate.time ?? null;
  }

  async goTo(at, step) {
    if (this.newest == null) return;
    const past = await this.ask.past({ at, step });
    if (!past) return;
    this.past = past;
    const { start, end } = this.trend;
    if (this.at < start || this.at > end) this.middle = this.at;
    this.middle ??= end - this.spanS / 2; // the chart holds still while one looks around in it
    this.moved();
  }

  goLive() {
    this.ask.past.forget();
    this.past = this.middle = null;
    this.moved();
  }

  moved() {
    this.onMove();
    this.refresh();
  }

  // Shows an element's charts in place of the overview's; null goes back.
  async open(reference) {
    this.ask.element.forget();
    const selected = reference && (await this.ask.element({ kind: reference.kind, id: reference.id }));
    if (reference && !selected) return;
    this.selected = selected;
    byId("overview").hidden = Boolean(selected);
    byId("detail").hidden = !selected;
    for (const chart of this.charts.splice(0)) chart.destroy();
    byId("detail-charts").replaceChildren();
    if (selected) {
      set("detail-title", titled(selected));
      byId("detail-title").title = `${selected.kind} ${selected.id}`;
      set("detail-about", selected.about);
      byId("detail-related").replaceChildren(...selected.related.map((one) => chip(one, this.select)));
    }
    this.onMove();
    await this.refresh();
  }

  showControls(suspendedIds, shownTime) {
    const [suspend, point] = [byId("detail-suspend"), this.selected?.kind === "point" ? this.selected.id : null];
    const isSuspended = suspendedIds.includes(point);
    suspend.hidden = point == null;
    set("detail-suspend", isSuspended ? "Resume" : "Suspend", "command");
    suspend.onclick = () => command({ action: isSuspended ? "resume" : "suspend", point });
    if (point != null) set("detail-about", `${this.selected.about}${isSuspended ? " · suspended" : ""}`);
    byId("live").setAttribute("aria-pressed", !this.past);
    if (shownTime != null && document.activeElement !== byId("moment")) byId("moment").value = localTime(shownTime);
  }

  async refreshIfDue() {
    if (!this.past && performance.now() >= this.dueAt) await this.refresh();
  }

  async refresh() {
    this.dueAt = performance.now() + (this.spanS > SHORT_SPAN_S ? REFRESH_MS.long : REFRESH_MS.short);
    const { selected } = this;
    const query = { kind: selected?.kind, id: selected?.id, span_s: this.spanS, at: this.middle };
    const trend = await this.ask.trend(query);
    if (!trend || selected !== this.selected) return;
    Object.assign(this, { trend, newest: trend.present });
    const slider = Object.assign(byId("slider"), { min: trend.time[0] ?? 0, max: trend.time.at(-1) ?? 0 });
    if (!slider.matches(":active")) slider.value = this.at ?? slider.max;
    byId(selected ? "detail-csv" : "objective-csv").href = address("trend", { ...query, format: "csv" });
    if (selected && !this.charts.length) this.addCharts(trend.charts);
    (selected ? this.charts : [this.objective]).forEach((chart, n) => chart.show(trend, trend.charts[n].lines, this.at));
  }

  addCharts(charts) {
    const parts = charts.map(({ title, lines }) => {
      const [key, holder] = [element("small"), element("div", "chart")];
      byId("detail-charts").append(element("div", "", element("h2", "", title, key), holder));
      return [holder, key, lines];
    });
    this.charts = parts.map((part) => trendChart(...part, (time) => this.goTo(time)));
  }
}
