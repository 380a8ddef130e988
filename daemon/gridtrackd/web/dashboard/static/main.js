// Polls the daemon and hands what it says to the diagram, the charts and the panels.

import { objectiveChart, profileChart } from "./charts.js";
import { Diagram } from "./diagram.js";
import * as panels from "./panels.js";

const POLL_MS = 500;
const PATIENCE_MS = 4000;
const LAYOUT_PATIENCE_MS = 120000;

const { byId } = panels;
const diagram = new Diagram(byId("diagram"), byId("tooltip"));
const showObjective = objectiveChart(byId("objective-chart"), byId("objective-key"));
const showProfile = profileChart(byId("profile-chart"), byId("profile-key"));
const shown = { network: null, estimate: null, revision: "", heardAt: null };

async function ask(path, patienceMs = PATIENCE_MS, options = {}) {
  const response = await fetch(path, { signal: AbortSignal.timeout(patienceMs), ...options });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

function locateAlarm({ points, switches, buses }) {
  const { from, to } = shown.network.switch;
  const named = [...switches.flatMap((k) => [from[k], to[k]]), ...points.map((point) => point.bus)];
  diagram.show([...new Set([...named, ...buses])]);
}

async function toggleFault(name) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" } };
  panels.showFaults(await ask(`demo/faults/${name}`, PATIENCE_MS, options), toggleFault);
}

async function refresh() {
  const state = await ask(`dashboard/state?seen=${shown.revision}`);
  if (state.network !== shown.network?.revision) {
    shown.network = await ask("dashboard/network", LAYOUT_PATIENCE_MS);
    panels.showNetwork(shown.network);
    diagram.setNetwork(shown.network);
    shown.revision = "";
    return refresh();
  }
  if (state.revision !== shown.revision) {
    const { estimate, history } = state;
    Object.assign(shown, { estimate, revision: state.revision });
    diagram.setEstimate(estimate);
    showObjective(history);
    showProfile(shown.network.bus.id, estimate?.bus ?? { vm_pu: [] });
    panels.showResiduals(estimate?.residuals ?? [], (point) => diagram.show([point.bus]));
  }
  panels.showAlarms(shown.estimate?.alarms ?? [], state.recent_alarms, locateAlarm);
  panels.showStatus(state, shown.estimate);
  panels.showFaults(state.faults, toggleFault);
  shown.heardAt = Date.now() / 1000;
}

async function poll() {
  try {
    await refresh();
  } catch (error) {
    console.warn(error);
    panels.showDaemonGone(shown.heardAt);
  }
  setTimeout(poll, POLL_MS);
}

byId("zoom-in").onclick = () => diagram.zoomBy(1.8);
byId("zoom-out").onclick = () => diagram.zoomBy(1 / 1.8);
byId("zoom-fit").onclick = () => diagram.moveTo(d3.zoomIdentity);
byId("find-bus").oninput = ({ target }) => target.setCustomValidity("");
byId("find").onsubmit = (event) => {
  event.preventDefault();
  const input = byId("find-bus");
  const bus = shown.network?.bus.id.indexOf(input.value.trim()) ?? -1;
  if (bus >= 0) return diagram.show([bus]);
  input.setCustomValidity("No bus has this id.");
  input.reportValidity();
};
poll();
