// Rings what the alarms blame, and says so in a callout.

import { colour, faded, font, shorten } from "../theme.js";
import { along, circle, claim, ink, placeOf } from "./pen.js";

const MOST_CALLOUTS = 12;

// Returns the callouts, to be drawn over everything else.
export function markAlarms(frame) {
  const { context, picture, radius, width, height } = frame;
  const marks = picture.blamed.map((mark) => {
    const [x, y] = placeOf(frame, mark);
    const size = mark.node ? Math.max(9, radius + 7) : mark.isMeter ? 9 : 13;
    if (mark.link && mark.isMeter) ink(context, circle(x, y, 3.5), { fill: colour.bad });
    ink(context, circle(x, y, size + 4), { stroke: faded("bad", 0.25), width: 8 });
    ink(context, circle(x, y, size), { stroke: colour.bad, width: 2.2 });
    claim(frame, x, y, 2 * size, 2 * size, true);
    return { x, y, size, text: `${shorten(mark.name, 24)}: ${mark.verdict}` };
  });
  const inView = marks.filter(({ x, y }) => x > 0 && x < width && y > 0 && y < height);
  return inView.slice(0, MOST_CALLOUTS).map((mark) => callout(frame, mark));
}

function callout(frame, { x, y, size, text }) {
  const { context, hasNames } = frame;
  context.font = font(12, 700);
  const width = context.measureText(text).width + 16;
  const [across, up] = [width / 2 + size + 10, size + 21];
  // The nearest place that hides least of the network.
  const isNear = ({ ends: [[fromX, fromY]] }) => Math.hypot(fromX - x, fromY - y) < 250 + frame.spacing;
  const shares = hasNames ? d3.range(0, 1.01, 0.2) : [0];
  const spots = d3.cross(frame.links.filter(isNear), shares, (link, share) => along(frame, link, share));
  const hidden = (cx, cy) => d3.sum(spots, ([sx, sy]) => Math.abs(sx - cx) < width / 2 + 8 && Math.abs(sy - cy) < 22);
  const inside = (cx) => Math.max(width / 2 + 2, Math.min(frame.width - width / 2 - 2, cx));
  const choices = d3.cross([0, 25, 60, 110], d3.range(12), (further, hour) => {
    const angle = (hour * Math.PI) / 6;
    return [inside(x + (across + further) * Math.sin(angle)), y - (up + further) * Math.cos(angle), further];
  });
  const places = d3
    .sort(choices, ([cx, cy, further]) => hidden(cx, cy) + further / (hasNames ? 15 : 2))
    .filter(([, cy]) => cy > 56 && cy < frame.height - 14);
  const [cx, cy] = places.find(([cx, cy]) => claim(frame, cx, cy, width, 24)) ?? places[0] ?? [x, y - up];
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
