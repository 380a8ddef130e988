// Draws one frame of the diagram. Detail follows `spacing`, the usual gap between buses on screen.

import { colour, faded, figure, font, shorten, voltageColour } from "./theme.js";

const SYMBOLS_PX = 22; // arrows and transformers
const NAMES_PX = 24; // bus ids
const FIGURES_PX = 62; // voltages and flows
const MOST_CALLOUTS = 12;
const LINKS_A_STROKE = 24; // a rasteriser is slow both on many small paths and on one huge one

export function paint(context, scene) {
  const { network, estimate, x, y, spacing, width, height } = scene;
  const { from, to, closed } = network.switch;
  const spans = (a, b, limit) => Math.max(a, b) > -60 && Math.min(a, b) < limit + 60;
  const inView = (i, j) => spans(x[i], x[j], width) && spans(y[i], y[j], height);
  const named = spacing >= NAMES_PX + 5 * Math.max(0, Math.min(6, scene.idLength) - 3);
  const frame = {
    ...scene,
    context,
    buses: d3.range(network.listed).filter((i) => inView(i, i)),
    links: d3.range(from.length).filter((k) => inView(from[k], to[k])),
    open: new Set(estimate?.open ?? d3.range(from.length).filter((k) => !closed[k])),
    dead: new Set(estimate?.dead),
    named,
    radius: named ? Math.min(14, 5 + spacing / 10) : Math.max(1.2, Math.min(7, spacing * 0.3)),
    taken: [],
  };
  context.clearRect(0, 0, width, height);
  Object.assign(context, { textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  paintUnobservable(frame);
  for (const k of estimate?.alarms.flatMap((alarm) => alarm.switches) ?? []) {
    ink(context, traceLink(new Path2D(), frame, k), { stroke: faded("bad", 0.55), width: 8 });
  }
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
  const { from, to } = network.switch;
  const shade = d3.interpolateRgb(colour.panel, colour.warn)(0.18);
  const reach = Math.max(7, 2.1 * radius);
  for (const i of frame.buses.filter((i) => isUnobservable(frame, i))) {
    ink(context, circle(x[i], y[i], reach), { fill: shade });
  }
  const inside = (k) => isUnobservable(frame, from[k]) && isUnobservable(frame, to[k]);
  strokeLinks(frame, frame.links.filter(inside), { stroke: shade, width: 2 * reach });
}

function strokeLinks(frame, links, style) {
  for (let start = 0; start < links.length; start += LINKS_A_STROKE) {
    const path = new Path2D();
    for (const k of links.slice(start, start + LINKS_A_STROKE)) traceLink(path, frame, k);
    ink(frame.context, path, style);
  }
}

function paintLinks(frame) {
  const { context, estimate, spacing, open } = frame;
  const flows = estimate?.flow.p_mw ?? [];
  const heavy = d3.quantile(flows, 0.98, (p) => (p == null ? undefined : Math.abs(p))) || 1;
  const loading = (k) => Math.sqrt(Math.min(1, Math.abs(flows[k] ?? 0) / heavy));
  const grade = (k) => (k < frame.network.branches ? Math.round(6 * loading(k)) : 2);
  const widest = Math.max(1.6, Math.min(5.5, spacing / 10));
  const arrows = new Path2D();
  for (const [level, links] of d3.group(frame.links, (k) => (open.has(k) ? -1 : grade(k)))) {
    if (level < 0) {
      strokeLinks(frame, links, { stroke: colour.line, width: 1.2, dash: [4, 5] });
      continue;
    }
    const width = widest * (0.25 + level / 8);
    strokeLinks(frame, links, { stroke: faded("line", 0.76 + level / 25), width });
    if (spacing < SYMBOLS_PX) continue;
    for (const k of links.filter((k) => flows[k])) {
      const share = frame.network.switch.transformer[k] ? 0.5 + 0.2 * Math.sign(flows[k]) : 0.5;
      const [x, y, angle] = along(frame, k, share);
      const size = (Math.min(4.5, spacing / 13) + width * 0.7) * Math.sign(flows[k]);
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
  const size = Math.max(2.5, Math.min(6.5, spacing / 9));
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
  context.font = font(Math.max(9, radius * 0.92), 700);
  for (const i of frame.buses) {
    const name = frame.named ? shorten(network.bus.id[i], Math.max(6, Math.floor(spacing / 11))) : "";
    const half = name ? Math.max(radius, context.measureText(name).width / 2 + radius / 4) : radius;
    const shape = new Path2D();
    shape.roundRect(x[i] - half, y[i] - radius, 2 * half, 2 * radius, radius);
    const voltage = estimate?.bus.vm_pu[i];
    const hollow = voltage == null || pseudo.has(i);
    const unseen = isUnobservable(frame, i);
    const tone = voltage != null ? voltageColour(voltage) : unseen ? colour.warn : colour.line;
    const ringed = name && !hollow && network.bus.generates[i];
    if (ringed) ink(context, shape, { stroke: tone, width: radius * 0.6 });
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
        x + side * (width / 2 + 11) * Math.sin(angle),
        y - side * 17 * Math.cos(angle),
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
  const inView = ([[x, y]]) => x > 0 && x < frame.width && y > 0 && y < frame.height;
  return marks.filter(inView).slice(0, MOST_CALLOUTS).map((mark) => callout(frame, ...mark));
}

function callout(frame, [x, y], size, text) {
  const { context } = frame;
  context.font = font(12, 700);
  const width = context.measureText(text).width + 16;
  const [across, up] = [width / 2 + size + 10, size + 21];
  // The nearest place that hides least of the network.
  const { from } = frame.network.switch;
  const near = (k) => Math.hypot(frame.x[from[k]] - x, frame.y[from[k]] - y) < 250 + frame.spacing;
  const shares = frame.named ? d3.range(0, 1.01, 0.2) : [0];
  const spots = d3.cross(frame.links.filter(near), shares, (k, share) => along(frame, k, share));
  const hidden = (cx, cy) =>
    d3.sum(spots, ([sx, sy]) => Math.abs(sx - cx) < width / 2 + 8 && Math.abs(sy - cy) < 22);
  const offsets = d3.cross([0, 25, 60, 110], d3.range(12), (further, hour) => {
    const angle = (hour * Math.PI) / 6;
    return [(across + further) * Math.sin(angle), -(up + further) * Math.cos(angle), further];
  });
  const places = d3
    .sort(offsets, ([dx, dy, further]) => hidden(x + dx, y + dy) + further / (frame.named ? 15 : 2))
    .map(([dx, dy]) => [x + dx, y + dy])
    .filter(([cx, cy]) => cx > width / 2 && cx < frame.width - width / 2)
    .filter(([, cy]) => cy > 56 && cy < frame.height - 46);
  const [cx, cy] = places.find((place) => claim(frame, ...place, width, 24)) ?? places[0] ?? [x, y - up];
  return () => {
    const angle = Math.atan2(cy - y, cx - x);
    const leader = new Path2D(`M${x + size * Math.cos(angle)} ${y + size * Math.sin(angle)}L${cx} ${cy}`);
    ink(context, leader, { stroke: colour.bad });
    const box = new Path2D();
    box.roundRect(cx - width / 2, cy - 11, width, 22, 6);
    ink(context, box, { fill: colour.bad });
    Object.assign(context, { font: font(12, 700), fillStyle: colour.page });
    context.fillText(text, cx, cy + 0.5);
  };
}
