// Questions to the daemon. Addresses are relative, so the page works behind any proxy path.

export const PATIENCE_MS = 4000;
export const LONG_PATIENCE_MS = 120000; // for laying out a large network

// The daemon answered, and said no.
export class Refusal extends Error {}

export function address(name, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  return `dashboard/${name}?${new URLSearchParams(given)}`;
}

export async function request(path, patienceMs, options = {}) {
  const response = await fetch(path, { signal: AbortSignal.timeout(patienceMs), ...options });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(answer.reason, { cause: response.status });
  return answer;
}

export const ask = (name, query, patienceMs = LONG_PATIENCE_MS) => request(address(name, query), patienceMs);

// Like `ask`, but resolves to null if a later question or `forget` has overtaken this one.
export function newestOnly(name) {
  let asked = 0;
  const askNewest = async (query) => {
    const own = ++asked;
    const answer = await ask(name, query);
    return own === asked ? answer : null;
  };
  return Object.assign(askNewest, { forget: () => asked++ });
}
