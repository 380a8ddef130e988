// Draws one frame of the diagram. Detail follows `spacing`, the usual gap between nodes on screen.

import { colour, faded, font, shorten } from "../theme.js";
import { labelInfeeds, labelLinks, labelNodes } from "./labels.js";
import { markAlarms } from "./marks.js";
import { along, circle, claim, ink, placeOf, polygon, strokeLinks } from "./pen.js";

const SYMBOLS_PX = 22; // arrows and transformers
const NAMES_PX = 24;
const LONGEST_INSIDE = 5; // a longer name stands beside its node
const DIAMOND = [0, 1, 2, 3].map((quarter) => (quarter * Math.PI) / 2);

export function paint(setting) {
  const { context, picture, spacing, unit, width, height } = setting;
  const spans = (a, b, limit) => Math.max(a, b) > -60 && Math.min(a, b) < limit + 60;
  const inView = ([x0, y0], [x1, y1]) => spans(x0, x1, width) && spans(y0, y1, height);
  const namesInside = !picture.isStation && picture.labelLength <= LONGEST_INSIDE && spacing >= NAMES_PX + 5 * Math.max(0, picture.labelLength - 3);
  const frame = {
    ...setting,
    nodes: picture.nodes.filter(({ x, y, reach }) => inView([x - reach * unit, y], [x + reach * unit, y])),
    links: picture.links.filter((link) => inView(...link.ends)),
    namesInside,
    hasNames: namesInside || picture.isStation || spacing >= NAMES_PX / 2,
    radius: namesInside ? Math.min(14, 5 + spacing / 10) : Math.max(1.3, Math.min(8, 0.8 + spacing * 0.14)),
    taken: [],
  };
  context.clearRect(0, 0, width, height);
  Object.assign(context, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  paintUnderlays(frame);
  paintLinks(frame);
  frame.nodes.forEach((node) => paintNode(frame, node));
  paintSwitchgear(frame); // after the nodes, which would hide an open point on a short line
  const callouts = markAlarms(frame);
  labelInfeeds(frame);
  labelNodes(frame);
  labelLinks(frame);
  for (const draw of callouts) draw();
  return frame;
}

function paintUnderlays(frame) {
  const { context, picture, nodes, links, radius } = frame;
  const shade = d3.interpolateRgb(colour.panel, colour.warn)(0.18);
  const reach = Math.max(7, 2.1 * radius);
  for (const { x, y } of nodes.filter((node) => node.isUnseen)) ink(context, circle(x, y, reach), { fill: shade });
  strokeLinks(frame, links.filter(({ from, to }) => from.isUnseen && to.isUnseen), { stroke: shade, width: 2 * reach });
  const blamed = picture.blamed.filter((mark) => mark.link && !mark.isMeter).map((mark) => mark.link);
  const glow = Math.min(12, 4 + frame.spacing / 6);
  if (picture.selected?.link) strokeLinks(frame, [picture.selected.link], { stroke: faded("text", 0.25), width: glow + 5 });
  strokeLinks(frame, links.filter((link) => link.isOverLimit), { stroke: faded("over", 0.75), width: glow });
  strokeLinks(frame, blamed, { stroke: faded("bad", 0.7), width: glow });
  if (picture.selected?.node?.shape.match(/bus|station/)) {
    ink(context, circle(...placeOf(frame, picture.selected), radius + 10), { fill: faded("text", 0.14), stroke: colour.text });
  }
}

function paintLinks(frame) {
  const { context, picture, spacing } = frame;
  const heavy = d3.quantile(picture.links, 0.98, ({ flow }) => (flow == null ? undefined : Math.abs(flow))) || 1;
  const grade = ({ flow, isBreaker, openAt }) => (openAt.length ? -1 : isBreaker ? 1 : Math.round(4 * Math.sqrt(Math.min(1, Math.abs(flow ?? 0) / heavy))));
  // Only a network of thousands needs hairlines.
  const thinnest = frame.links.length > 1500 ? 0.7 : 1.6;
  const widest = Math.max(thinnest + 1.2, Math.min(5, spacing / 12));
  const arrows = new Path2D();
  for (const [level, tone, links] of d3.sort(d3.flatGroup(frame.links, grade, (link) => link.tone), ([level]) => level)) {
    if (level < 0) {
      strokeLinks(frame, links, { stroke: colour.line, width: 1.4, dash: [4, 4] });
      continue;
    }
    const width = thinnest + ((widest - thinnest) * level) / 4;
    strokeLinks(frame, links, { stroke: d3.interpolateRgb(colour.panel, tone)(0.62 + level / 20), width });
    for (const link of spacing < SYMBOLS_PX ? [] : links.filter(({ flow }) => flow)) {
      const [x, y, angle] = along(frame, link, link.isTransformer ? 0.5 + 0.22 * Math.sign(link.flow) : 0.5);
      const size = (Math.min(4.5, spacing / 13) + width * 0.7) * Math.sign(link.flow);
      polygon(x, y, size, [angle, angle + 2.4, angle - 2.4], arrows);
    }
  }
  ink(context, arrows, { fill: faded("text", 0.8) });
}

function paintSwitchgear(frame) {
  const { context, spacing, picture } = frame;
  const size = Math.max(frame.links.length > 1500 ? 2.5 : 4.5, Math.min(6.5, spacing / 9));
  const [coils, opened, closed] = [new Path2D(), new Path2D(), new Path2D()];
  const square = (path, [x, y]) => {
    path.rect(x - size, y - size, 2 * size, 2 * size);
    claim(frame, x, y, 2 * size, 2 * size, true);
  };
  for (const link of frame.links) {
    for (const share of link.openAt) square(opened, along(frame, link, share));
    if (link.openAt.length || (spacing < SYMBOLS_PX && !picture.isStation)) continue;
    const [x, y, angle] = along(frame, link, 0.5);
    if (link.isBreaker) square(closed, [x, y]);
    for (const side of link.isTransformer ? [-0.6 * size, 0.6 * size] : []) {
      circle(x + side * Math.cos(angle), y + side * Math.sin(angle), size, coils);
    }
  }
  ink(context, coils, { fill: colour.panel, stroke: colour.muted, width: 1.2 });
  ink(context, closed, { fill: colour.muted });
  ink(context, opened, { fill: colour.panel, stroke: colour.text, width: 1.8 });
}

function paintNode(frame, node) {
  const { context, spacing, unit, namesInside } = frame;
  const { x, y, tone } = node;
  if (node.shape === "junction" || node.shape === "feeder") {
    return ink(context, circle(x, y, Math.min(frame.radius, node.shape === "feeder" ? 4 : 2)), { fill: tone });
  }
  const radius = node.shape === "bar" ? 3.5 : frame.radius;
  context.font = font(Math.max(9, radius * 0.92), 700);
  const name = namesInside ? shorten(node.label, Math.max(6, Math.floor(spacing / 11))) : "";
  const half = Math.max(radius, node.reach * unit, name ? context.measureText(name).width / 2 + radius / 4 : 0);
  const outline = (margin) => {
    const shape = new Path2D();
    const corner = node.shape === "station" ? (radius + margin) / 3.5 : radius + margin;
    shape.roundRect(x - half - margin, y - radius - margin, 2 * (half + margin), 2 * (radius + margin), corner);
    return shape;
  };
  node.half = half;
  const hollow = node.voltage == null || node.isPseudo;
  const isLarge = radius >= 4;
  if (node.isInfeed && !node.reach) ink(context, polygon(x, y, 1.45 * half + 7, DIAMOND), { fill: colour.panel, stroke: colour.text, width: 2 });
  else if (node.generates && isLarge && !hollow) ink(context, outline(3), { fill: colour.panel, stroke: tone, width: 1.4 });
  else if (isLarge) ink(context, outline(2), { fill: colour.panel });
  ink(context, outline(0), hollow ? { fill: colour.panel, stroke: tone, dash: node.isUnseen && name ? [3, 3] : [] } : { fill: tone });
  if (node.isOverLimit) ink(context, outline(isLarge ? 6 : 3), { stroke: colour.over, width: 2 });
  if (node.isStale && !node.isUnseen) ink(context, outline(7), { stroke: colour.warn, dash: [2, 4] });
  if (frame.hasNames) claim(frame, x, y, 2 * half + 4, 2 * radius + 4, true);
  if (!name) return;
  context.fillStyle = hollow ? colour.text : colour.page;
  context.fillText(name, x, y + 0.5);
}
