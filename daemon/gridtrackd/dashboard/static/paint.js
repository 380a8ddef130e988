// Draws one frame of the diagram. Detail follows `spacing`, a typical branch's length on screen.

import { colour, faded, figure, font, shorten, voltageColour } from "./theme.js";

const SYMBOLS_PX = 26; // arrows and transformers
const NAMES_PX = 34; // bus ids
const FIGURES_PX = 85; // voltages, flows and generators
const MOST_CALLOUTS = 12;

export function paint(context, scene) {
  const { network, estimate, x, y, spacing, width, height } = scene;
  const { from, to, closed } = network.switch;
  const spans = (a, b, limit) => Math.max(a, b) > -60 && Math.min(a, b) < limit + 60;
  const inView = (i, j) => spans(x[i], x[j], width) && spans(y[i], y[j], height);
  const frame = {
    ...scene,
    context,
    buses: d3.range(network.listed).filter((i) => inView(i, i)),
    links: d3.range(from.length).filter((k) => inView(from[k], to[k])),
    open: new Set(estimate?.open ?? d3.range(from.length).filter((k) => !closed[k])),
    dead: new Set(estimate?.dead),
    radius: Math.max(1.4, Math.min(14, spacing * (spacing < NAMES_PX ? 0.16 : 0.2))),
    taken: [],
  };
  context.clearRect(0, 0, width, height);
  Object.assign(context, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  paintUnobservable(frame);
  paintLinks(frame);
  paintSwitchgear(frame);
  paintBuses(frame);
  const callouts = markAlarms(frame);
  if (spacing >= FIGURES_PX && estimate) paintFigures(frame);
  for (const draw of callouts) draw();
}

const isUnobservable = ({ estimate, dead, network }, i) =>
  estimate && i < network.listed && estimate.bus.vm_pu[i] == null && !dead.has(i);

// A place on a link, `share` of the way from its from bus, and the link's direction.
function along({ network, x, y, lane, spacing }, k, share) {
  const [i, j] = [network.switch.from[k], network.switch.to[k]];
  const angle = Math.atan2(y[j] - y[i], x[j] - x[i]);
  const aside = lane[k] * Math.min(14, spacing / 6) * Math.min(1, 5 * share, 5 - 5 * share);
  return [
    x[i] + share * (x[j] - x[i]) - aside * Math.sin(angle),
    y[i] + share * (y[j] - y[i]) + aside * Math.cos(angle),
    angle,
  ];
}

function traceLink(path, frame, k) {
  path.moveTo(...along(frame, k, 0).slice(0, 2));
  for (const share of frame.lane[k] ? [0.2, 0.8, 1] : [1]) {
    path.lineTo(...along(frame, k, share).slice(0, 2));
  }
  return path;
}

function circle(x, y, radius, path = new Path2D()) {
  path.moveTo(x + radius, y);
  path.arc(x, y, radius, 0, 2 * Math.PI);
  return path;
}

function ink(context, path, { fill, stroke, width = 1.5, dash = [] }) {
  if (fill) {
    context.fillStyle = fill;
    context.fill(path);
  }
  if (stroke) {
    Object.assign(context, { strokeStyle: stroke, lineWidth: width });
    context.setLineDash(dash);
    context.stroke(path);
    context.setLineDash([]);
  }
}

function paintUnobservable(frame) {
  const { context, network, x, y, radius } = frame;
  const area = new Path2D();
  for (const i of frame.buses.filter((i) => isUnobservable(frame, i))) {
    area.moveTo(x[i], y[i]);
    area.lineTo(x[i] + 0.01, y[i]);
  }
  const { from, to } = network.switch;
  for (const k of frame.links) {
    if (isUnobservable(frame, from[k]) && isUnobservable(frame, to[k])) traceLink(area, frame, k);
  }
  context.lineCap = "round";
  ink(context, area, { stroke: faded("warn", 0.18), width: Math.max(16, 5 * radius) });
  context.lineCap = "butt";
}

function paintLinks(frame) {
  const { context, estimate, spacing, open } = frame;
  const flows = estimate?.flow.p_mw ?? [];
  const heavy = d3.quantile(flows, 0.98, (p) => (p == null ? undefined : Math.abs(p))) || 1;
  const grade = (k) => Math.round(6 * Math.sqrt(Math.min(1, Math.abs(flows[k] ?? 0) / heavy)));
  const widest = Math.max(1.8, Math.min(5.5, spacing / 14));
  const arrows = new Path2D();
  // One path for each width: thousands of separate strokes would be slow.
  for (const [level, links] of d3.group(frame.links, (k) => (open.has(k) ? -1 : grade(k)))) {
    const path = new Path2D();
    for (const k of links) traceLink(path, frame, k);
    if (level < 0) {
      ink(context, path, { stroke: colour.line, width: 1.2, dash: [4, 5] });
      continue;
    }
    const width = widest * (0.25 + level / 8);
    ink(context, path, { stroke: faded("line", 0.6 + level / 15), width });
    if (spacing < SYMBOLS_PX) continue;
    for (const k of links.filter((k) => flows[k])) {
      const share = frame.network.switch.transformer[k] ? 0.5 + 0.2 * Math.sign(flows[k]) : 0.5;
      const [x, y, angle] = along(frame, k, share);
      const size = (Math.min(4.5, spacing / 16) + width * 0.7) * Math.sign(flows[k]);
      for (const turn of [0, 2.4, -2.4]) {
        const corner = [x + size * Math.cos(angle + turn), y + size * Math.sin(angle + turn)];
        turn ? arrows.lineTo(...corner) : arrows.moveTo(...corner);
      }
    }
  }
  ink(context, arrows, { fill: colour.muted });
}

function paintSwitchgear(frame) {
  const { context, network, spacing, open } = frame;
  const size = Math.max(2.5, Math.min(6.5, spacing / 13));
  const [coils, opened, closed] = [new Path2D(), new Path2D(), new Path2D()];
  for (const k of frame.links) {
    if (!open.has(k) && spacing < SYMBOLS_PX) continue;
    const [x, y, angle] = along(frame, k, 0.5);
    if (open.has(k) || k >= network.branches) {
      (open.has(k) ? opened : closed).rect(x - size, y - size, 2 * size, 2 * size);
    } else if (network.switch.transformer[k]) {
      for (const side of [-0.6 * size, 0.6 * size]) {
        circle(x + side * Math.cos(angle), y + side * Math.sin(angle), size, coils);
      }
    }
  }
  ink(context, coils, { fill: colour.panel, stroke: colour.muted, width: 1.2 });
  ink(context, closed, { fill: colour.muted });
  ink(context, opened, { fill: colour.panel, stroke: colour.text });
}

// Reserves a box for a label, unless something is there already.
function claim({ taken }, x, y, width, height, force = false) {
  const overlaps = (box) =>
    2 * Math.abs(box.x - x) < box.width + width && 2 * Math.abs(box.y - y) < box.height + height;
  if (!force && taken.some(overlaps)) return false;
  taken.push({ x, y, width, height });
  return true;
}

function paintBuses(frame) {
  const { context, network, estimate, x, y, radius, spacing, found } = frame;
  const pseudo = new Set(estimate?.pseudo);
  context.font = font(Math.max(8.5, radius * 0.92), 700);
  for (const i of frame.buses) {
    const name = spacing >= NAMES_PX ? shorten(network.bus.id[i], spacing >= FIGURES_PX ? 18 : 6) : "";
    const half = name ? Math.max(radius, context.measureText(name).width / 2 + radius / 3) : radius;
    const shape = new Path2D();
    shape.roundRect(x[i] - half, y[i] - radius, 2 * half, 2 * radius, radius);
    const voltage = estimate?.bus.vm_pu[i];
    const hollow = voltage == null || pseudo.has(i);
    const unseen = isUnobservable(frame, i);
    const tone = voltage != null ? voltageColour(voltage) : unseen ? colour.warn : colour.line;
    if (name && network.bus.generates[i]) ink(context, shape, { stroke: tone, width: radius * 0.6 });
    if (name) ink(context, shape, { stroke: colour.panel, width: radius * 0.36 });
    const outline = { fill: colour.panel, stroke: tone, dash: unseen && name ? [3, 3] : [] };
    ink(context, shape, hollow ? outline : { fill: tone });
    if (!name) continue;
    context.fillStyle = hollow ? colour.text : colour.page;
    context.fillText(name, x[i], y[i] + 0.5);
    claim(frame, x[i], y[i], 2 * half + 4, 2 * radius + 4, true);
  }
  if (found != null) {
    ink(context, circle(x[found], y[found], radius + 9), { stroke: colour.text, width: 2 });
  }
}

function label(frame, text, places, tone) {
  const { context } = frame;
  const width = context.measureText(text).width + 4;
  const place = places(width).find(([x, y]) => claim(frame, x, y, width, 13));
  if (!place) return;
  Object.assign(context, { strokeStyle: colour.panel, lineWidth: 4, fillStyle: tone });
  context.strokeText(text, ...place);
  context.fillText(text, ...place);
}

function paintFigures(frame) {
  const { context, estimate, network, x, y, radius } = frame;
  context.font = font(12, 600);
  for (const i of frame.buses.filter((i) => estimate.bus.vm_pu[i] != null)) {
    const places = (width) =>
      d3.sort(
        [[0, radius + 13], [0, -radius - 13], [radius + 7 + width / 2, 0], [-radius - 7 - width / 2, 0]],
        ([dx, dy]) => crowding(frame, i, Math.atan2(dy, dx)),
      ).map(([dx, dy]) => [x[i] + dx, y[i] + dy]);
    label(frame, estimate.bus.vm_pu[i].toFixed(3), places, colour.text);
  }
  context.font = font(11);
  for (const k of frame.links.filter((k) => k < network.branches && !frame.open.has(k))) {
    const flow = estimate.flow.p_mw[k];
    if (flow == null) continue;
    const [x, y, angle] = along(frame, k, 0.5);
    const places = (width) =>
      [1, -1].map((side) => [
        x + side * (width / 2 + 9) * Math.sin(angle),
        y - side * 15 * Math.cos(angle),
      ]);
    label(frame, figure(Math.abs(flow), Math.abs(flow) < 1 ? 3 : 2), places, colour.muted);
  }
}

// How nearly some link leaves bus `i` in this direction: 1 is exactly, -1 the opposite way.
function crowding({ network, links, x, y }, i, direction) {
  const { from, to } = network.switch;
  const neighbours = links.filter((k) => from[k] === i || to[k] === i).map((k) => from[k] + to[k] - i);
  return d3.max(neighbours, (j) => Math.cos(Math.atan2(y[j] - y[i], x[j] - x[i]) - direction));
}

// Rings each blamed meter and switch. Returns their callouts, to be drawn over everything else.
function markAlarms(frame) {
  const { context, network, estimate, x, y, radius } = frame;
  const marks = [];
  for (const alarm of estimate?.alarms ?? []) {
    for (const k of alarm.switches) {
      ink(context, traceLink(new Path2D(), frame, k), { stroke: faded("bad", 0.3), width: 7 });
      marks.push([along(frame, k, 0.5), 13, `${shorten(network.switch.id[k], 24)}: wrong status`]);
    }
    for (const point of alarm.kind === "bad_data" ? alarm.points : []) {
      const text = `${shorten(point.id, 24)}: ${alarm.points.length > 1 ? "suspect" : "bad"} meter`;
      if (point.switch < 0) {
        marks.push([[x[point.bus], y[point.bus]], Math.max(9, radius + 7), text]);
        continue;
      }
      const place = along(frame, point.switch, network.switch.from[point.switch] === point.bus ? 0.3 : 0.7);
      ink(context, circle(place[0], place[1], 3.5), { fill: colour.bad });
      marks.push([place, 9, text]);
    }
    for (const i of alarm.kind === "stale" ? new Set(alarm.points.map((point) => point.bus)) : []) {
      if (isUnobservable(frame, i)) continue;
      ink(context, circle(x[i], y[i], radius + 6), { stroke: colour.warn, dash: [2, 4] });
    }
  }
  for (const [[x, y], size] of marks) {
    ink(context, circle(x, y, size + 4), { stroke: faded("bad", 0.25), width: 8 });
    ink(context, circle(x, y, size), { stroke: colour.bad, width: 2.2 });
    claim(frame, x, y, 2 * size, 2 * size, true);
  }
  return marks.slice(0, MOST_CALLOUTS).map((mark) => callout(frame, ...mark));
}

function callout(frame, [x, y], size, text) {
  const { context } = frame;
  context.font = font(12, 700);
  const width = context.measureText(text).width + 16;
  const [across, up] = [width / 2 + size + 10, size + 21];
  const places = [[0, -up], [0, up], [across, 0], [-across, 0], [0, -up - 26], [0, up + 26]]
    .map(([dx, dy]) => [x + dx, y + dy])
    .filter(([cx, cy]) => cx > width / 2 && cx < frame.width - width / 2 && cy > 12);
  const [cx, cy] = places.find((place) => claim(frame, ...place, width, 24)) ?? places[0] ?? [x, y - up];
  return () => {
    const box = new Path2D();
    box.roundRect(cx - width / 2, cy - 11, width, 22, 6);
    ink(context, box, { fill: colour.bad });
    Object.assign(context, { font: font(12, 700), fillStyle: colour.page });
    context.fillText(text, cx, cy + 0.5);
  };
}
