// The names and figures beside nodes and links, as far as there is room for them.

import { colour, figure, font, shorten, titled } from "../theme.js";
import { along, label, write } from "./pen.js";

const FIGURES_PX = 56; // of spacing, for voltages and flows
const MOST_LABELLED = 300; // of the nodes in view
const MOST_INFEEDS = 12;
const LONGEST_NAME = 22;

const strong = (text, tone = colour.text) => ({ text, font: font(12, 600), tone });
const faint = (text, tone = colour.muted) => ({ text, font: font(11), tone });

// Around a node, the sides that no link leaves from first.
function beside({ x, y, links }, across, up) {
  const bearings = links.map(({ ends: [a, b] }) => {
    const [near, far] = Math.hypot(a[0] - x, a[1] - y) < Math.hypot(b[0] - x, b[1] - y) ? [a, b] : [b, a];
    return Math.atan2(far[1] - near[1], far[0] - near[0]);
  });
  const crowding = ([dx, dy]) => d3.max(bearings, (bearing) => Math.cos(bearing - Math.atan2(dy, dx)));
  return (width, height) => {
    const [aside, above] = [across + width / 2, up + height / 2];
    return d3.sort([[0, above], [0, -above], [aside, 0], [-aside, 0]], crowding).map(([dx, dy]) => [x + dx, y + dy]);
  };
}

function linesOf(frame, node) {
  const name = frame.namesInside ? "" : shorten(node.label, LONGEST_NAME);
  const hasFigures = frame.spacing >= FIGURES_PX || frame.picture.isStation;
  const voltage = hasFigures && node.voltage != null ? node.voltage.toFixed(3) : "";
  const tone = node.isOverLimit ? colour.over : name ? colour.muted : colour.text;
  return [
    ...(name ? [hasFigures ? strong(name) : faint(name)] : []),
    ...(voltage ? [strong(voltage, tone)] : []),
    ...(node.beyond && hasFigures ? [faint(`+${node.beyond} more`)] : []),
  ];
}

// At any zoom, since they are where one starts to read a feeder.
export function labelInfeeds(frame) {
  const infeeds = frame.namesInside || frame.picture.isStation ? [] : frame.nodes.filter((node) => node.isInfeed);
  for (const node of infeeds.slice(0, MOST_INFEEDS)) {
    const name = shorten(titled({ kind: "bus", label: node.label }), LONGEST_NAME);
    const gap = 1.45 * node.half + 11;
    const lines = [strong(`${name}, infeed`), ...linesOf(frame, node).slice(1)];
    const inside = (x, width) => Math.max(width / 2, Math.min(frame.width - width / 2, x));
    const places = (width, height) => beside(node, gap, gap)(width, height).map(([x, y]) => [inside(x, width), y]);
    label(frame, lines, places, { force: true });
  }
}

export function labelNodes(frame) {
  if (!frame.hasNames || frame.nodes.length > MOST_LABELLED) return;
  for (const node of d3.sort(frame.nodes, (node) => -node.links.length)) {
    if (node.shape === "feeder") labelFeeder(frame, node);
    else if (node.shape === "bar") labelBar(frame, node);
    else if (node.shape !== "junction" && (!node.isInfeed || frame.namesInside)) {
      const [lines, extra] = [linesOf(frame, node), node.isInfeed ? 0.45 * node.half + 10 : 6];
      const places = beside(node, node.half + extra + 1, frame.radius + extra);
      if (lines.length && !label(frame, lines, places) && lines.length > 1) label(frame, lines.slice(0, 1), places);
    }
  }
}

function labelBar(frame, { x, y, half, label: name, kv, voltage, isOverLimit, isInfeed }) {
  const parts = [titled({ kind: "bus", label: shorten(name, LONGEST_NAME) }), kv && `${kv} kV`, voltage && `${voltage.toFixed(3)} pu`, isInfeed && "infeed"];
  const left = Math.max(4, x - half);
  const places = (width) => [[left + width / 2, y - 14], [x + half - width / 2, y - 14], [left + width / 2, y - 30], [left + width / 2, y + 14]];
  const line = (count) => [strong(parts.slice(0, count).filter(Boolean).join(" · "), isOverLimit ? colour.over : colour.text)];
  if (!label(frame, line(parts.length), places)) label(frame, line(1), places);
}

// Slanted where the bays are too narrow for their names.
function labelFeeder({ context, unit }, { x, y, label: name }) {
  const line = strong(shorten(titled({ kind: "to", label: name }), 13));
  context.font = line.font;
  const isSlanted = unit < 92 && context.measureText(line.text).width > 0.4 * unit;
  context.save();
  context.translate(x, y + (isSlanted ? 10 : 16));
  if (isSlanted) Object.assign(context, { textAlign: "right" }).rotate(-1.15);
  write(context, line, 0, 0);
  context.restore();
}

export function labelLinks(frame) {
  const { picture, spacing } = frame;
  const isRoomy = spacing >= FIGURES_PX || picture.isStation;
  for (const link of frame.links.filter((link) => isRoomy || (link.isOverLimit && frame.hasNames))) {
    const { flow, loading, isBreaker, isOverLimit } = link;
    const [x, y, angle] = along(frame, link, 0.5);
    const places = (width, height) => [1, -1].map((side) => [x + side * (width / 2 + 9) * Math.sin(angle), y - side * (height / 2 + 9) * Math.cos(angle)]);
    if (isBreaker) {
      const text = shorten(picture.network.switch.label[link.switch].replace(`${picture.title} `, ""), 16);
      if (frame.unit > 5.5 * text.length + 30) label(frame, [{ text, font: font(10), tone: colour.muted }], places);
    } else if (isOverLimit) {
      label(frame, [strong(`${loading.toFixed(0)}%`, colour.over)], places);
    } else if (flow != null) {
      label(frame, [faint(figure(Math.abs(flow), Math.abs(flow) < 1 ? 3 : 2))], places);
    }
  }
}
