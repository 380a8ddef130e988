// Polls the daemon, and hands the scan that is shown, live or stored, to each part of the page.

import { showAlarms, showRecent, showSuspended } from "./alarms.js";
import { PATIENCE_MS, Refusal, ask, request } from "./ask.js";
import { profileChart } from "./charts.js";
import { Guide } from "./diagram/guide.js";
import { History } from "./history.js";
import { showOperator, toast } from "./operator.js";
import * as panels from "./panels.js";
import { startSearch } from "./search.js";
import { Sheet, showLearned } from "./tables.js";
import { byId, choices } from "./theme.js";

const POLL_MS = 500;
const PAGE_REFRESH_MS = 2000; // rows that are sorted anew more often cannot be read

const live = { network: null, state: null, estimate: null, revision: "", heardAt: null };
const page = { name: "diagram", dueAt: 0, estimate: undefined, alarms: "" };
const guide = new Guide(select);
const history = new History(() => render({ moved: true }), select);
const sheet = new Sheet(select);
const showProfile = profileChart(byId("profile-chart"), byId("profile-key"));
const turnTo = choices("tabs", (name) => {
  page.name = name;
  byId("map").hidden = name !== "diagram";
  byId("learned").hidden = name !== "learned";
  byId("sheet").hidden = name === "diagram" || name === "learned";
  refreshPage();
});

// Opens an element's history, and shows it in the diagram together with the others of `around`.
function select(reference, { stay = false, around = [reference] } = {}) {
  if (!stay) turnTo("diagram");
  guide.show(around, reference);
  history.open(reference);
}

function locate({ named }) {
  if (named.length) select(named[0], { around: named });
}

function render({ moved = false } = {}) {
  const { state, network } = live;
  if (!state) return;
  const shown = { ...(history.past ?? { estimate: live.estimate, alarms: state.alarms }), isPast: Boolean(history.past) };
  const { estimate, alarms, isPast } = shown;
  const alarmIds = alarms.map((alarm) => alarm.id).join();
  document.body.classList.toggle("past", isPast);
  if (estimate !== page.estimate || alarmIds !== page.alarms) {
    Object.assign(page, { estimate, alarms: alarmIds });
    guide.setScan(estimate, alarms);
    showProfile(network.bus.label, estimate?.bus ?? { vm_pu: [] });
    panels.showResiduals(estimate?.residuals ?? [], select);
  }
  showAlarms(shown, isPast ? alarms.length : state.alarm_count, { select, locate });
  showSuspended(state.suspended, select);
  showRecent(state, (time) => history.goTo(time));
  showOperator(state.takes_commands);
  history.showControls(state.suspended_ids, estimate?.time);
  panels.showStatus(state, shown);
  panels.showFaults(state.faults, toggleFault);
  if (moved) refreshPage();
}

async function refreshPage() {
  page.dueAt = performance.now() + PAGE_REFRESH_MS;
  if (page.name === "learned") await showLearned(select);
  else if (page.name !== "diagram" && page.estimate) await sheet.show(page.name, history.at);
}

async function toggleFault(name) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" } };
  panels.showFaults(await request(`demo/faults/${name}`, PATIENCE_MS, options), toggleFault);
}

async function refresh() {
  const state = await ask("state", { seen: live.revision }, PATIENCE_MS);
  if (state.network !== live.network?.revision) {
    // Another network, or a restart: what was shown may have other places now, or be gone.
    const network = await ask("network");
    Object.assign(live, { state: null, estimate: null, revision: "" });
    panels.showNetwork(network);
    await guide.setNetwork(network);
    Object.assign(history, { past: null, middle: null });
    await history.open(history.selected).catch(() => history.open(null)).catch(console.warn);
    live.network = network;
    return refresh();
  }
  if (state.revision !== live.revision) Object.assign(live, { estimate: state.estimate, revision: state.revision });
  Object.assign(live, { state, heardAt: Date.now() / 1000 });
  render();
  // Not awaited: a slow or broken history must not hold up the alarms.
  history.refreshIfDue().catch(console.warn);
  if (!history.past && performance.now() >= page.dueAt) refreshPage().catch(console.warn);
}

async function poll() {
  try {
    await refresh();
  } catch (error) {
    console.warn(error);
    panels.showDaemonGone(live.heardAt);
  }
  setTimeout(poll, POLL_MS);
}

addEventListener("unhandledrejection", ({ reason }) => {
  if (reason instanceof Refusal) toast(reason.message, "warn");
});
startSearch(select);
turnTo("diagram");
poll();
