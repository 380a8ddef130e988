// The token, and the commands that it allows. The token lasts as long as the browser's tab.

import { LONG_PATIENCE_MS, PATIENCE_MS, Refusal, request } from "./ask.js";
import { byId, set } from "./theme.js";

const KEY = `gridtrack-token ${location.pathname}`;
const TOAST_MS = 5000;
let toastTimer;

export function toast(text, tone) {
  set("toast", text, tone);
  byId("toast").hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), TOAST_MS);
}

export function showOperator(takesCommands) {
  const isUnlocked = takesCommands && sessionStorage.getItem(KEY) != null;
  byId("operator").hidden = !takesCommands;
  set("lock", isUnlocked ? "Lock" : "Unlock");
  document.body.classList.toggle("unlocked", isUnlocked);
}

export async function command(fields) {
  const headers = { Authorization: `Bearer ${sessionStorage.getItem(KEY)}`, "Content-Type": "application/json" };
  try {
    await request("command", LONG_PATIENCE_MS, { method: "POST", headers, body: JSON.stringify(fields) });
  } catch (error) {
    if (error.cause === 401) sessionStorage.removeItem(KEY);
    toast(error instanceof Refusal ? `Not done: ${error.message}.` : "No answer. See under Recent whether it was done.", "bad");
  }
}

byId("lock").onclick = () => {
  if (sessionStorage.getItem(KEY) == null) return byId("unlock").showModal();
  sessionStorage.removeItem(KEY);
  showOperator(true);
};
byId("unlock-cancel").onclick = () => byId("unlock").close();
byId("unlock").onclose = () => {
  byId("token").value = "";
  set("token-problem", "");
};
byId("unlock-form").onsubmit = async (event) => {
  event.preventDefault();
  const token = byId("token").value.trim();
  try {
    await request("dashboard/token", PATIENCE_MS, { headers: { Authorization: `Bearer ${token}` } });
  } catch (error) {
    const isWrong = error instanceof Refusal || /[^!-~]/.test(token);
    return set("token-problem", isWrong ? "That is not the token." : "The daemon is not answering.", "bad");
  }
  sessionStorage.setItem(KEY, token);
  byId("unlock").close();
  showOperator(true);
};
byId("reset").onclick = () => {
  const question = "Forget all readings, findings and what has been learned? Switch positions and suspensions stay.";
  if (confirm(question)) command({ action: "reset" });
};
