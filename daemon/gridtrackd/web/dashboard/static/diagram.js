// The one-line diagram's viewport: zoom, search and tooltips. paint.js does the drawing.

import { paint } from "./paint.js";
import { element, figure, fixed } from "./theme.js";

const MARGIN = { side: 80, top: 62, bottom: 68 };
const CLOSE_UP_PX = 80; // between neighbouring buses, after zooming to something
const MOST_STRETCH = 1.45;

export class Diagram {
  constructor(canvas, tooltip) {
    Object.assign(this, { canvas, tooltip, network: null, estimate: null, found: null });
    this.view = d3.zoomIdentity;
    this.zoom = d3.zoom().on("zoom", ({ transform }) => {
      this.view = transform;
      tooltip.hidden = true;
      this.redraw();
    });
    d3.select(canvas)
      .call(this.zoom)
      .on("pointermove.tip", (event) => this.point(d3.pointer(event)))
      .on("pointerleave.tip", () => this.point(null));
    new ResizeObserver(() => this.fit()).observe(canvas);
  }

  setNetwork(network) {
    Object.assign(this, { network, estimate: null, found: null });
    this.idLength = d3.quantile(network.bus.id, 0.9, (id) => id.length);
    // Parallel branches fan out to either side of the straight line.
    const { from, to } = network.switch;
    const pair = (k) => `${Math.min(from[k], to[k])} ${Math.max(from[k], to[k])}`;
    this.lane = new Float32Array(from.length);
    for (const group of d3.group(d3.range(from.length), pair).values()) {
      group.forEach((k, rank) => {
        this.lane[k] = (rank - (group.length - 1) / 2) * (from[k] < to[k] ? 1 : -1);
      });
    }
    this.fit();
    d3.select(this.canvas).call(this.zoom.transform, d3.zoomIdentity);
  }

  setEstimate(estimate) {
    this.estimate = estimate;
    this.redraw();
    if (!this.tooltip.hidden) this.point(this.pointer);
  }

  // Works out the unzoomed screen position of every bus.
  fit() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    if (!this.network || !width || !height) return;
    this.canvas.width = width * devicePixelRatio;
    this.canvas.height = height * devicePixelRatio;
    const { bus, switch: { from, to } } = this.network;
    const [[left, right], [top, bottom]] = [d3.extent(bus.x), d3.extent(bus.y)];
    const across = Math.min(300, Math.max(40, width - 2 * MARGIN.side) / (right - left));
    const down = Math.min(300, Math.max(40, height - MARGIN.top - MARGIN.bottom) / (bottom - top));
    const scaleX = Math.min(across, down * MOST_STRETCH);
    const scaleY = Math.min(down, across * MOST_STRETCH);
    const middle = (height + MARGIN.top - MARGIN.bottom) / 2;
    const x = (this.x = bus.x.map((value) => width / 2 + (value - (left + right) / 2) * scaleX));
    const y = (this.y = bus.y.map((value) => middle + (value - (top + bottom) / 2) * scaleY));
    this.buses = d3.quadtree(d3.range(this.network.listed), (i) => x[i], (i) => y[i]);
    this.spacing = d3.median(d3.range(Math.min(500, this.network.listed)), (i) => {
      const nearest = this.buses.remove(i).find(x[i], y[i]);
      this.buses.add(i);
      return Math.hypot(x[i] - x[nearest], y[i] - y[nearest]);
    }) || 200;
    this.switches = d3.quadtree(
      d3.range(from.length),
      (k) => (x[from[k]] + x[to[k]]) / 2 + this.lane[k] / 10,
      (k) => (y[from[k]] + y[to[k]]) / 2,
    );
    this.zoom.scaleExtent([0.5, Math.max(4, 600 / this.spacing)]);
    this.redraw();
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      if (!this.x) return;
      const context = this.canvas.getContext("2d");
      context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
      paint(context, {
        network: this.network,
        estimate: this.estimate,
        found: this.found,
        lane: this.lane,
        idLength: this.idLength,
        x: this.x.map((value) => this.view.applyX(value)),
        y: this.y.map((value) => this.view.applyY(value)),
        spacing: this.spacing * this.view.k,
        width: this.canvas.clientWidth,
        height: this.canvas.clientHeight,
      });
    });
  }

  moveTo(view) {
    d3.select(this.canvas).transition().duration(450).call(this.zoom.transform, view);
  }

  zoomBy(factor) {
    d3.select(this.canvas).transition().duration(200).call(this.zoom.scaleBy, factor);
  }

  show(buses) {
    if (!buses.length) return;
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const [left, right] = d3.extent(buses, (i) => this.x[i]);
    const [top, bottom] = d3.extent(buses, (i) => this.y[i]);
    const fitting = 0.7 * Math.min(width / (right - left), height / (bottom - top));
    const scale = Math.min(fitting, CLOSE_UP_PX / this.spacing);
    this.found = buses.length === 1 ? buses[0] : null;
    const centred = d3.zoomIdentity.translate(width / 2, height / 2).scale(scale);
    this.moveTo(
      scale > 1 ? centred.translate(-(left + right) / 2, -(top + bottom) / 2) : d3.zoomIdentity,
    );
  }

  point(pointer) {
    this.pointer = pointer;
    const lines = pointer && this.buses && this.describe(...this.view.invert(pointer));
    this.tooltip.hidden = !lines;
    if (!lines) return;
    this.tooltip.replaceChildren(...lines.map((line) => element("div", "", line)));
    const [x, y] = pointer;
    const { offsetWidth: width, offsetHeight: height } = this.tooltip;
    this.tooltip.style.left = `${x + 16 + width < this.canvas.clientWidth ? x + 16 : x - 16 - width}px`;
    this.tooltip.style.top = `${Math.min(y + 12, this.canvas.clientHeight - height - 8)}px`;
  }

  describe(x, y) {
    const bus = this.buses.find(x, y, 16 / this.view.k);
    if (bus !== undefined) return this.describeBus(bus);
    const link = this.switches.find(x, y, 24 / this.view.k);
    return link === undefined ? null : this.describeSwitch(link);
  }

  describeBus(i) {
    const { id, base_kv } = this.network.bus;
    const title = `Bus ${id[i]}${base_kv[i] ? ` · ${base_kv[i]} kV` : ""}`;
    if (!this.estimate) return [title];
    const { bus, dead, pseudo } = this.estimate;
    if (bus.vm_pu[i] == null) return [title, dead.includes(i) ? "Dead" : "Unobservable"];
    return [
      title,
      `${fixed(bus.vm_pu[i], 4)} pu (σ ${fixed(bus.vm_std_pu[i], 4)}) at ${fixed(bus.va_deg[i], 2)}°`,
      `Injects ${figure(bus.p_mw[i])} MW, ${figure(bus.q_mvar[i])} Mvar`,
      ...(pseudo.includes(i) ? ["Rests on pseudo-measurements"] : []),
    ];
  }

  describeSwitch(k) {
    const { bus, switch: link, branches } = this.network;
    const lines = [link.id[k], `From bus ${bus.id[link.from[k]]} to bus ${bus.id[link.to[k]]}`];
    if (!this.estimate) return lines;
    const { open, flow } = this.estimate;
    if (open.includes(k)) return [...lines, "Open"];
    if (k >= branches) return [...lines, "Closed"];
    return [...lines, `${figure(flow.p_mw[k])} MW, ${figure(flow.q_mvar[k])} Mvar`];
  }
}
