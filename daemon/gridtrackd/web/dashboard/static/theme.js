// Colours, fonts and number formats shared by the canvases and the panels.

const style = getComputedStyle(document.documentElement);
const variable = (name) => style.getPropertyValue(`--${name}`).trim();

export const colour = Object.fromEntries(
  ["page", "panel", "rule", "text", "muted", "line", "good", "warn", "bad", "over", "accent"].map(
    (name) => [name, variable(name)],
  ),
);

export const voltageColour = d3
  .scaleLinear(
    [0.9, 0.95, 1, 1.05, 1.1],
    ["lowest", "low", "nominal", "high", "highest"].map((name) => variable(`v-${name}`)),
  )
  .clamp(true);

// By rank, from the network's highest voltage down.
export const levelColours = d3.range(6).map((rank) => variable(`level-${rank}`));
export const loadingColour = d3
  .scaleLinear([0, 50, 80, 100], [colour.line, colour.good, variable("v-low"), colour.over])
  .clamp(true);

export const byId = (id) => document.getElementById(id);
export const font = (size, weight = 400) => `${weight} ${size}px ${style.fontFamily}`;
export const faded = (name, opacity) => d3.color(colour[name]).copy({ opacity }).toString();
export const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
export const count = (value) => value.toLocaleString("en");
export const fixed = (value, decimals) => (value == null ? "–" : value.toFixed(decimals));
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
export const day = (seconds) =>
  new Date(seconds * 1000).toLocaleDateString("en-GB", { day: "numeric", month: "short" });
const FIRST_DATE_S = 1e8; // a simulator's clock may start near zero

export function moment(seconds) {
  if (seconds <= FIRST_DATE_S) return `t=${+seconds.toPrecision(6)} s`;
  return day(seconds) === day(Date.now() / 1000) ? clock(seconds) : `${day(seconds)} ${clock(seconds)}`;
}

export function figure(value, digits = 4) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e7) return value.toExponential(1);
  return value.toFixed(Math.max(0, digits - 1 - Math.floor(Math.log10(Math.max(size, 1)))));
}

export function duration(seconds) {
  if (seconds < 10) return `${Math.max(0, seconds).toFixed(1)} s`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return `${Math.round(seconds / 3600)} h`;
}

// Strings become text nodes, so an id or a message is never read as HTML.
export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export function button(className, onclick, ...children) {
  return Object.assign(element("button", className, ...children), { type: "button", onclick });
}

// An id such as "4" says too little alone.
export const titled = ({ kind, label }) => (/^\d+$/.test(label) ? `${kind} ${label}` : label);
export const chip = (one, select) =>
  Object.assign(button("chip", () => select(one), titled(one)), { title: `${one.kind} ${one.id}` });

export function set(id, text, tone = "") {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).className = tone;
}

// Rebuilding a list that has not changed would swallow clicks and repeat it to screen readers.
export function fill(id, signature, build, whenEmpty) {
  const list = byId(id);
  if (list.dataset.signature === signature) return;
  list.dataset.signature = signature;
  const items = build();
  list.replaceChildren(...(items.length ? items : [element("li", "none", whenEmpty)]));
}

// Makes a row of buttons a choice of one. Returns the function that chooses.
export function choices(id, onChoice) {
  const options = [...byId(id).children];
  const choose = (value) => {
    for (const option of options) option.setAttribute("aria-pressed", option.value === value);
    onChoice(value);
  };
  for (const option of options) option.onclick = () => choose(option.value);
  return choose;
}
