// The parts of the page that say how the estimator is: the header, the banner and the residuals.

import { byId, clock, count, day, duration, element, figure, fixed, set } from "./theme.js";

const SUSPICION_SHOWN_S = 5;
const FULL_BAR = 6; // the normalized residual that fills its bar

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

export function showStatus(state, { estimate, alarms, isPast }) {
  const { broker_connected, reading_age_s: age, overdue_s, suspicion } = state;
  const overdue = age != null && age > overdue_s;
  set("broker", broker_connected ? "Connected" : "Gone", broker_connected ? "good" : "bad");
  set("age", age == null ? "None yet" : `${duration(age)} ago`, overdue ? "warn" : "");
  const suspect = !isPast && suspicion?.age_s < SUSPICION_SHOWN_S;
  const passing = estimate && !isPast ? "Passing" : "–";
  set("suspicion", suspect ? `Suspect ${suspicion.points.join(", ")}` : passing, suspect ? "warn" : "");
  showEstimate(estimate, alarms);
  if (isPast) {
    const active = state.alarm_count ? ` Alarms active now: ${count(state.alarm_count)}.` : "";
    warn(`This is the past: ${day(estimate.time)}, ${clock(estimate.time)}.${active}`, "ordered", false);
  } else if (!broker_connected) {
    warn("The broker is gone, so no readings arrive. The daemon keeps trying to connect.", "bad", true);
  } else if (age == null) {
    warn("Connected to the broker, and waiting for the first readings.", "warn", Boolean(estimate));
  } else if (overdue) {
    warn(`No readings for ${duration(age)}.`, "warn", true);
  } else {
    warn("", "", false);
  }
}

function showEstimate(estimate, alarms) {
  set("notes", estimate?.notes.join(" ") ?? "");
  if (!estimate) return ["verdict", "objective", "points"].forEach((id) => set(id, "–"));
  const { settled, observable, objective, threshold, points, points_used } = estimate;
  if (alarms.some((alarm) => alarm.kind === "diverged")) {
    set("verdict", "Diverged", "bad");
  } else if (!settled) {
    set("verdict", "None", "warn");
  } else {
    set("verdict", observable ? "Settled" : "Partial", observable ? "good" : "warn");
  }
  const test = estimate.dof ? `${figure(objective, 3)} / ${figure(threshold, 3)}` : "–";
  set("objective", test, objective > threshold ? "bad" : "");
  set("points", `${count(points_used)} / ${count(points)}`, points_used < points ? "warn" : "");
}

export function showResiduals(residuals, select) {
  const rows = residuals.map((point) => {
    const bar = element("i");
    bar.style.transform = `scaleX(${Math.min(1, Math.abs(point.normalized) / FULL_BAR)})`;
    const cells = [point.label, figure(point.measured), figure(point.estimated), bar, fixed(point.normalized, 1)];
    const row = element("tr", point.used ? "" : "bad", ...cells.map((cell) => element("td", "", cell)));
    row.title = point.used ? point.id : `${point.id}: left out of the estimate`;
    row.onpointerdown = () => select(point);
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
