// Colours, fonts and number formats shared by the canvases and the panels.

const style = getComputedStyle(document.documentElement);
const variable = (name) => style.getPropertyValue(`--${name}`).trim();

export const colour = Object.fromEntries(
  ["page", "panel", "rule", "text", "muted", "line", "good", "warn", "bad", "accent"].map(
    (name) => [name, variable(name)],
  ),
);

export const voltageColour = d3
  .scaleLinear(
    [0.9, 0.95, 1, 1.05, 1.1],
    ["lowest", "low", "nominal", "high", "highest"].map((name) => variable(`v-${name}`)),
  )
  .clamp(true);

export const font = (size, weight = 400) => `${weight} ${size}px ${style.fontFamily}`;
export const faded = (name, opacity) => d3.color(colour[name]).copy({ opacity }).toString();
export const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
export const count = (value) => value.toLocaleString("en");
export const fixed = (value, decimals) => (value == null ? "–" : value.toFixed(decimals));
export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");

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
