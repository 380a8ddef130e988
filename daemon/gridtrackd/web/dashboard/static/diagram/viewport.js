// Puts a picture on the screen: fitting, zooming, tooltips and clicks.

import { element } from "../theme.js";
import { paint } from "./paint.js";
import { along } from "./pen.js";

const MOST_STRETCH = { map: 1.35, network: 1.9, station: 3 };
const LONGEST_UNIT_PX = { map: Infinity, network: 220, station: 130 };
const NARROW_PX = 600;
const REACH_PX = { node: 14, link: 9 }; // of the pointer

export class Viewport {
  constructor(canvas, tooltip, onPick) {
    Object.assign(this, { canvas, tooltip, picture: null, view: d3.zoomIdentity });
    this.zoom = d3.zoom().on("zoom", ({ transform }) => {
      this.view = transform;
      tooltip.hidden = true;
      this.redraw();
    });
    // One finger scrolls the page until the diagram has been zoomed.
    this.zoom.filter((event) => !event.button && (event.touches?.length !== 1 || this.view.k > 1));
    d3.select(canvas)
      .call(this.zoom)
      .on("dblclick.zoom", null)
      .on("pointermove.tip", (event) => this.point(d3.pointer(event)))
      .on("pointerleave.tip", () => this.point(null))
      .on("click.pick", (event) => {
        const picked = this.under(d3.pointer(event));
        if (picked) onPick(picked);
      });
    new ResizeObserver(() => this.fit()).observe(canvas);
  }

  setPicture(picture) {
    Object.assign(this, { picture, frame: null });
    d3.select(this.canvas).interrupt().call(this.zoom.transform, d3.zoomIdentity);
    this.fit();
  }

  // Works out `this.place`, which takes a place in the picture to the unzoomed screen.
  fit() {
    const { picture, canvas: { clientWidth: width, clientHeight: height } } = this;
    this.place = null;
    if (!picture || !width || !height) return;
    this.canvas.width = width * devicePixelRatio;
    this.canvas.height = height * devicePixelRatio;
    const kind = picture.isStation ? "station" : picture.toScale ? "map" : "network";
    const turned = ([x, y]) => (kind === "network" && height > width ? [y, x] : [x, y]);
    const corners = picture.nodes.flatMap(({ place: [x, y], reach }) => [turned([x - reach, y]), turned([x + reach, y])]);
    const [[left, right], [top, bottom]] = [0, 1].map((axis) => d3.extent(corners, (corner) => corner[axis]));
    const isNarrow = width < NARROW_PX;
    const side = kind === "station" ? 16 : isNarrow ? 34 : 80;
    const [above, below] = [isNarrow ? 40 : kind === "map" ? 30 : 70, kind === "station" ? 100 : 46];
    const across = Math.min(LONGEST_UNIT_PX[kind], Math.max(40, width - 2 * side) / (right - left));
    const down = Math.min(LONGEST_UNIT_PX[kind], Math.max(40, height - above - below) / (bottom - top));
    const [scaleX, scaleY] = [Math.min(across, down * MOST_STRETCH[kind]), Math.min(down, across * MOST_STRETCH[kind])];
    this.place = (place) => {
      const [x, y] = turned(place);
      return [width / 2 + (x - (left + right) / 2) * scaleX, (height + above - below) / 2 + (y - (top + bottom) / 2) * scaleY];
    };
    this.unit = scaleX;
    this.spacing = kind === "station" ? Math.min(scaleX, scaleY) : this.usualGap();
    this.zoom.scaleExtent([0.5, Math.max(4, 600 / this.spacing)]);
    this.redraw();
  }

  usualGap() {
    const places = this.picture.nodes.map((node) => this.place(node.place));
    const tree = d3.quadtree(places);
    const gap = (place) => {
      const nearest = tree.remove(place).find(...place);
      tree.add(place);
      return nearest && Math.hypot(place[0] - nearest[0], place[1] - nearest[1]);
    };
    const stride = Math.ceil(places.length / 500);
    return d3.median(places.filter((_, n) => n % stride === 0), gap) || 200;
  }

  redraw() {
    this.request ??= requestAnimationFrame(() => {
      this.request = null;
      if (!this.place) return;
      const { picture, view, canvas } = this;
      for (const node of picture.nodes) [node.x, node.y] = view.apply(this.place(node.place));
      for (const link of picture.links) link.ends = link.places.map((place) => view.apply(this.place(place)));
      const context = canvas.getContext("2d");
      context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
      const scale = { spacing: this.spacing * view.k, unit: this.unit * view.k };
      this.frame = paint({ context, picture, ...scale, width: canvas.clientWidth, height: canvas.clientHeight });
      if (!this.tooltip.hidden) this.point(this.pointer);
    });
  }

  zoomOut() {
    d3.select(this.canvas).transition().duration(450).call(this.zoom.transform, d3.zoomIdentity);
  }

  zoomBy(factor) {
    d3.select(this.canvas).transition().duration(200).call(this.zoom.scaleBy, factor);
  }

  // The node or else the link at a place on the screen.
  under([x, y]) {
    const { frame } = this;
    if (!frame) return null;
    const toNode = (node) => Math.hypot(Math.max(0, Math.abs(node.x - x) - node.reach * frame.unit), node.y - y);
    const node = d3.least(frame.nodes.filter((node) => node.shape !== "junction"), toNode);
    if (node && toNode(node) < (node.reach ? REACH_PX.link : Math.min(REACH_PX.node, frame.radius + 6))) return { node };
    const toLink = (link) => {
      const [[x0, y0], [x1, y1]] = link.ends;
      const share = ((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2 || 1);
      const [nearX, nearY] = along(frame, link, Math.max(0, Math.min(1, share)));
      return Math.hypot(nearX - x, nearY - y);
    };
    const link = d3.least(frame.links, toLink);
    return link && toLink(link) < REACH_PX.link ? { link } : null;
  }

  point(pointer) {
    this.pointer = pointer;
    const picked = pointer && this.under(pointer);
    const lines = picked && this.picture.describe(picked);
    this.canvas.style.cursor = picked ? "pointer" : "";
    this.tooltip.hidden = !lines;
    if (!lines) return;
    this.tooltip.replaceChildren(...lines.map((line) => element("div", "", line)));
    const [x, y] = pointer;
    const { offsetWidth: width, offsetHeight: height } = this.tooltip;
    this.tooltip.style.left = `${Math.max(0, x + 16 + width < this.canvas.clientWidth ? x + 16 : x - 16 - width)}px`;
    this.tooltip.style.top = `${Math.min(y + 12, this.canvas.clientHeight - height - 8)}px`;
  }
}
