// Strokes, shapes and text that does not overlap. A `frame` is one drawing of the picture.

import { colour } from "../theme.js";

const LINKS_A_STROKE = 24; // a rasteriser is slow both on many small paths and on one huge one

// A place on a link, `share` of the way from its from end, and the link's direction.
export function along({ spacing }, { ends: [[x0, y0], [x1, y1]], lane }, share) {
  const angle = Math.atan2(y1 - y0, x1 - x0);
  const aside = lane * Math.min(14, spacing / 6) * Math.min(1, 5 * share, 5 - 5 * share);
  return [x0 + share * (x1 - x0) - aside * Math.sin(angle), y0 + share * (y1 - y0) + aside * Math.cos(angle), angle];
}

export const placeOf = (frame, { node, link, share }) => (node ? [node.x, node.y] : along(frame, link, share).slice(0, 2));

export function circle(x, y, radius, path = new Path2D()) {
  path.moveTo(x + radius, y);
  path.arc(x, y, radius, 0, 2 * Math.PI);
  return path;
}

// With its corners at these angles from the centre.
export function polygon(x, y, radius, angles, path = new Path2D()) {
  angles.forEach((angle, n) => path[n ? "lineTo" : "moveTo"](x + radius * Math.cos(angle), y + radius * Math.sin(angle)));
  path.closePath();
  return path;
}

export function ink(context, path, { fill, stroke, width = 1.5, dash = [] }) {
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

export function strokeLinks(frame, links, style) {
  for (let start = 0; start < links.length; start += LINKS_A_STROKE) {
    const path = new Path2D();
    for (const link of links.slice(start, start + LINKS_A_STROKE)) {
      path.moveTo(...link.ends[0]);
      for (const share of link.lane ? [0.2, 0.8, 1] : [1]) path.lineTo(...along(frame, link, share).slice(0, 2));
    }
    ink(frame.context, path, style);
  }
}

// Reserves a box, unless something is there already or it would leave the canvas.
export function claim(frame, x, y, width, height, force = false) {
  const overlaps = (box) => 2 * Math.abs(box.x - x) < box.width + width && 2 * Math.abs(box.y - y) < box.height + height;
  const sticksOut = x < width / 2 || x > frame.width - width / 2 || y < height / 2 || y > frame.height - height / 2;
  if (!force && (sticksOut || frame.taken.some(overlaps))) return false;
  frame.taken.push({ x, y, width, height });
  return true;
}

// Writes some lines at the first free place. `places` is given their width and height.
export function label(frame, lines, places, { force = false } = {}) {
  const { context } = frame;
  const widthOf = ({ text, font }) => Object.assign(context, { font }).measureText(text).width;
  const [width, height] = [d3.max(lines, widthOf) + 4, 14 * lines.length];
  const free = (force) => places(width, height).find(([x, y]) => claim(frame, x, y, width, height - 1, force));
  const place = free(false) ?? (force && free(true));
  if (place) lines.forEach((line, n) => write(context, line, place[0], place[1] + 14 * n - (height - 14) / 2));
  return Boolean(place);
}

export function write(context, { text, font, tone }, x, y) {
  Object.assign(context, { font, strokeStyle: colour.panel, lineWidth: 4, fillStyle: tone });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}
