// The parts of the page that are text: status, alarms and residuals.

import { clock, count, duration, element, figure, fixed } from "./theme.js";

const KINDS = {
  bad_data: "Bad data",
  topology: "Wrong switch status",
  unobservable: "Unobservable",
  stale: "Stale readings",
  diverged: "Diverged",
  clock: "Clock",
};
const MOST_ALARMS = 100;
const SUSPICION_SHOWN_S = 5;
const FULL_BAR = 6; // the normalized residual that fills its bar

export const byId = (id) => document.getElementById(id);

function set(id, text, tone = "") {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).className = tone;
}

// Rebuilding a list that has not changed would swallow clicks and repeat it to screen readers.
function fill(id, signature, build, whenEmpty) {
  const list = byId(id);
  if (list.dataset.signature === signature) return;
  list.dataset.signature = signature;
  const items = build();
  list.replaceChildren(...(items.length ? items : [element("li", "none", whenEmpty)]));
}

export function showNetwork({ name, listed, branches, switch: { id } }) {
  const breakers = id.length > branches ? ` · ${count(id.length - branches)} breakers` : "";
  set("network-name", name);
  set("network-size", `${count(listed)} buses · ${count(branches)} branches${breakers}`);
  document.title = name ? `${name} · gridtrack` : "gridtrack";
}

function warn(text, tone, outdated) {
  set("banner", text, tone);
  byId("banner").hidden = !text;
  document.body.classList.toggle("outdated", outdated);
  if (outdated) set("verdict", "Not live", tone);
}

export function showDaemonGone(since) {
  const picture = since ? ` This picture is from ${clock(since)}.` : "";
  warn(`The daemon is not answering.${picture}`, "bad", true);
  set("broker", "Unknown");
  set("age", "Unknown");
}

export function showStatus({ broker_connected, reading_age_s: age, overdue_s, suspicion }, estimate) {
  const overdue = age != null && age > overdue_s;
  set("broker", broker_connected ? "Connected" : "Gone", broker_connected ? "good" : "bad");
  set("age", age == null ? "None yet" : `${duration(age)} ago`, overdue ? "warn" : "");
  const suspect = suspicion?.age_s < SUSPICION_SHOWN_S;
  const passing = estimate ? "Passing" : "–";
  set("suspicion", suspect ? `Suspect ${suspicion.points.join(", ")}` : passing, suspect ? "warn" : "");
  showEstimate(estimate);
  if (!broker_connected) {
    warn("The broker is gone, so no readings arrive. The daemon keeps trying to connect.", "bad", true);
  } else if (age == null) {
    warn("Connected to the broker, and waiting for the first readings.", "warn", Boolean(estimate));
  } else if (overdue) {
    warn(`No readings for ${duration(age)}.`, "warn", true);
  } else {
    warn("", "", false);
  }
}

function showEstimate(estimate) {
  set("notes", estimate?.notes.join(" ") ?? "");
  if (!estimate) return ["verdict", "objective", "points"].forEach((id) => set(id, "–"));
  const { settled, observable, objective, threshold, points, points_used } = estimate;
  if (!observable && !estimate.alarms.some((alarm) => alarm.kind === "diverged")) {
    set("verdict", estimate.bus.vm_pu.some((v) => v != null) ? "Partial" : "None", "warn");
  } else {
    set("verdict", settled ? "Settled" : "Diverged", settled ? "good" : "bad");
  }
  const test = estimate.dof ? `${figure(objective, 3)} / ${figure(threshold, 3)}` : "–";
  set("objective", test, objective > threshold ? "bad" : "");
  set("points", `${count(points_used)} / ${count(points)}`, points_used < points ? "warn" : "");
}

export function showAlarms(active, recent, locate) {
  const card = (alarm) => {
    const button = element(
      "button",
      alarm.kind,
      element("b", "", KINDS[alarm.kind] ?? alarm.kind),
      element("time", "", clock(alarm.time)),
      element("span", "", alarm.message),
    );
    button.onclick = () => locate(alarm);
    return element("li", "", button);
  };
  const row = ({ kind, state, time, message }) => {
    const text = `${KINDS[kind] ?? kind} · ${message.replace(/^Cleared: /, "")}`;
    const parts = [element("time", "", clock(time)), element("b", "", state), element("span", "", text)];
    return Object.assign(element("li", state === "raised" ? kind : "good", ...parts), { title: text });
  };
  const signature = (alarms) => alarms.map((alarm) => alarm.id + alarm.state).join();
  set("alarm-count", active.length ? count(active.length) : "");
  fill("active-alarms", signature(active), () => active.slice(0, MOST_ALARMS).map(card), "None.");
  fill("recent-alarms", signature(recent), () => recent.map(row), "Nothing yet.");
}

export function showResiduals(residuals, locate) {
  const rows = residuals.map((point) => {
    const bar = element("i");
    bar.style.transform = `scaleX(${Math.min(1, Math.abs(point.normalized) / FULL_BAR)})`;
    const cells = [point.id, figure(point.measured), figure(point.estimated), bar, fixed(point.normalized, 1)];
    const row = element("tr", point.used ? "" : "bad", ...cells.map((cell) => element("td", "", cell)));
    row.title = point.used ? point.id : `${point.id}: left out of the estimate`;
    row.onpointerdown = () => locate(point);
    return row;
  });
  byId("residual-rows").replaceChildren(...rows);
}

export function showFaults(faults, toggle) {
  byId("faults").hidden = !faults.length;
  for (const { name, label, active } of faults) {
    let button = byId(`fault-${name}`);
    if (!button) {
      button = Object.assign(element("button", "", label), { id: `fault-${name}` });
      button.onclick = () => toggle(name);
      byId("fault-buttons").append(button);
    }
    button.setAttribute("aria-pressed", active);
  }
}
