// Active alarms, suspended points, and what has happened lately.

import { command } from "./operator.js";
import { button, byId, chip, count, element, fill, moment, set } from "./theme.js";

const KINDS = {
  bad_data: "Bad data",
  topology: "Wrong switch status",
  unobservable: "Unobservable",
  stale: "Stale readings",
  diverged: "Diverged",
  clock: "Clock",
  model: "Model error",
  calibration: "Meter calibration",
  limit: "Over limit",
};
const DONE = { acknowledge: "acknowledged", suspend: "suspended", resume: "resumed", reset: "reset" };
const MOST_CHIPS = 4;
const MOST_RECENT = 30;

const kindOf = (kind) => KINDS[kind] ?? kind;

export function showAlarms({ alarms, isPast }, total, { select, locate }) {
  const card = (alarm) => {
    const { id, kind, time, message, named, acknowledged } = alarm;
    const text = [element("b", "", kindOf(kind)), element("time", "", moment(time)), element("span", "", message)];
    const acknowledge = button("chip command", () => command({ action: "acknowledge", alarm: id }), "Acknowledge");
    const footer = element(
      "footer",
      "",
      ...named.filter((one) => one.kind === named[0].kind).slice(0, MOST_CHIPS).map((one) => chip(one, select)),
      acknowledged ? element("small", "", "✓ acknowledged") : acknowledge,
    );
    const look = `card ${kind}${acknowledged ? " acknowledged" : ""}`;
    return element("li", look, button("", () => locate(alarm), ...text), footer);
  };
  set("alarms-title", isPast ? "Alarms at that time" : "Active alarms");
  set("alarm-count", total ? count(total) : "");
  const signature = JSON.stringify(alarms.map(({ id, acknowledged, named }) => [id, acknowledged, named[0]]));
  fill("active-alarms", signature, () => alarms.map(card), "None.");
}

export function showSuspended(points, select) {
  const row = (point) =>
    element("li", "", chip(point, select), button("chip command", () => command({ action: "resume", point: point.id }), "Resume"));
  byId("suspensions").hidden = !points.length;
  fill("suspended", JSON.stringify(points), () => points.map(row), "");
}

export function showRecent({ recent_alarms, recent_commands }, goTo) {
  const events = recent_alarms.map(({ kind, state, time, message }) => {
    const text = state === "raised" ? `${kindOf(kind)} · ${message}` : message.replace(/^(Cleared|Over): /, "");
    return { time, word: state, text, tone: state === "raised" ? kind : "good" };
  });
  const orders = recent_commands.map(({ action, alarm, point, by, via, time }) => {
    const text = `${alarm ?? point ?? "the estimator"} · ${by ? `by ${by}` : `over ${via.toUpperCase()}`}`;
    return { time, word: DONE[action], text, tone: "ordered" };
  });
  const rows = d3.sort([...orders, ...events], (row) => -row.time).slice(0, MOST_RECENT);
  const build = ({ time, word, text, tone }) => {
    const parts = [element("time", "", moment(time)), element("b", "", word), element("span", "", text)];
    return Object.assign(element("li", tone, button("", () => goTo(time), ...parts)), { title: text });
  };
  fill("recent-alarms", JSON.stringify(rows), () => rows.map(build), "Nothing yet.");
}
