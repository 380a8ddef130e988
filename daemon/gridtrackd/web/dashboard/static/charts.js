// The two kinds of chart: a trend through time, and the voltage profile.

import { clock, colour, day, faded, figure, fixed, font, moment, shorten, titled, voltageColour } from "./theme.js";

const DEVIATIONS = 1.96; // a 95% interval
const SHORTEST_SPAN_S = 20;

const axis = (options) => ({
  stroke: colour.muted,
  font: font(11),
  grid: { stroke: faded("rule", 0.7), width: 1 },
  ticks: { show: false },
  ...options,
});

// `describe` gives the text beside the title: for the sample under the cursor, or for none.
function chart(holder, key, describe, options) {
  const caption = (plot) => (key.textContent = describe(plot.cursor.idx, plot.data));
  const plot = new uPlot(
    {
      width: holder.clientWidth,
      height: holder.clientHeight,
      padding: [8, 26, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: false }, points: { show: false } },
      ...options,
      hooks: { ...options.hooks, setCursor: [caption], setData: [caption] },
    },
    options.series.map(() => []),
    holder,
  );
  const resize = () => plot.setSize({ width: holder.clientWidth, height: holder.clientHeight });
  const observer = new ResizeObserver(resize);
  observer.observe(holder);
  plot.hooks.destroy = [() => observer.disconnect()];
  return plot;
}

const STYLES = {
  estimated: { stroke: colour.accent, width: 1.6 },
  measured: { stroke: faded("text", 0.6), width: 1 },
  position: { stroke: colour.accent, width: 2, paths: uPlot.paths.stepped({ align: 1 }) },
  limit: { stroke: colour.warn, width: 1.4, dash: [6, 5], paths: uPlot.paths.stepped({ align: 1 }) },
};
const RANGES = { limit: { range: (_, low, high) => [0, (high || 1) * 1.15] }, position: { range: [-0.2, 1.2] } };
const SHORT = { estimated: "est.", measured: "meas." };
const KEYS = { estimated: "blue: estimated", measured: "grey: measured", limit: "dashed: threshold" };

// A chart of some lines through time, shaded where an alarm was active. A click calls `goTo`.
export function trendChart(holder, key, lines, goTo) {
  const marks = { alarms: [], at: null };
  const roles = [...new Set(lines.map((line) => line.role))];
  const idle = roles.includes("limit") ? `${KEYS.limit} · shaded: alarm` : roles.map((role) => KEYS[role]).join(" · ");
  const describe = (i, [time, ...values]) =>
    time[i] == null
      ? roles.length > 1 ? idle : ""
      : [moment(time[i]), ...lines.map((line, n) => `${SHORT[line.label] ?? line.label} ${figure(values[n][i])}`)].join(" · ");
  const tick = (plot, time) => {
    const span = plot.scales.x.max - plot.scales.x.min;
    return span > 3 * 86400 ? day(time) : clock(time).slice(0, span > 900 ? 5 : 8);
  };
  const plot = chart(holder, key, describe, {
    scales: {
      x: { range: (_, first, last) => [Math.min(first, last - SHORTEST_SPAN_S), last] },
      y: RANGES[roles.at(-1)] ?? {},
    },
    axes: [
      axis({ size: 26, space: 76, values: (plot, ticks) => ticks.map((time) => tick(plot, time)) }),
      roles.includes("position")
        ? axis({ size: 56, splits: [0, 1], values: ["open", "closed"] })
        : axis({ size: 50, space: 24, values: (_, ticks) => ticks.map(tickFigure) }),
    ],
    series: [{}, ...lines.map((line) => ({ ...STYLES[line.role], points: { size: 3, space: 12 } }))],
    hooks: { drawClear: [(plot) => drawMarks(plot, marks)] },
  });
  plot.over.onclick = () => plot.cursor.idx != null && goTo(plot.data[0][plot.cursor.idx]);
  return {
    show({ time, alarms }, lines, at) {
      Object.assign(marks, { alarms, at });
      plot.setData(withGaps([time, ...lines.map((line) => line.values)]));
      holder.dataset.scans = time.length;
    },
    destroy: () => plot.destroy(),
  };
}

const tickFigure = (value) => d3.format(Math.abs(value) >= 1e4 ? ".4~s" : ".5~r")(value);

// Breaks the lines where nothing was stored for a long time, so that an outage shows as one.
function withGaps(columns) {
  const [time] = columns;
  const usual = d3.median(d3.pairs(time, (before, after) => after - before));
  const long = Math.max(8 * usual, (time.at(-1) - time[0]) / 15);
  const follows = (i) => time[i] - time[i - 1] > long;
  return columns.map((column) =>
    column.flatMap((value, i) => (follows(i) ? [column === time ? value - usual : null, value] : [value])),
  );
}

function drawMarks(plot, { alarms, at }) {
  const { ctx: context, bbox: { left, top, width, height } } = plot;
  if (!plot.data[0].length) return;
  const x = (time) => Math.min(left + width, Math.max(left, plot.valToPos(time, "x", true)));
  const shaded = new Path2D();
  for (const [raised, cleared] of alarms) {
    shaded.rect(x(raised), top, Math.max(2, (cleared == null ? left + width : x(cleared)) - x(raised)), height);
  }
  context.save();
  context.fillStyle = faded("bad", 0.2);
  context.fill(shaded);
  context.fillStyle = colour.text;
  if (at != null) context.fillRect(x(at) - 1, top, 2, height);
  context.restore();
}

export function profileChart(holder, key) {
  let ids = [];
  const describe = (i, [, voltage, , high]) =>
    ids[i] == null
      ? "pu by bus, with 95% intervals"
      : voltage[i] == null
        ? `${titled({ kind: "bus", label: ids[i] })} · unknown`
        : `${titled({ kind: "bus", label: ids[i] })} · ${fixed(voltage[i], 4)} ± ${fixed(high[i] - voltage[i], 4)} pu`;
  const undrawn = { paths: () => null, points: { show: false } };
  const plot = chart(holder, key, describe, {
    scales: {
      x: { time: false, range: () => [-0.6, ids.length - 0.4] },
      // Whole hundredths, so that the axis holds still under noise.
      y: {
        range: (_, low, high) => [
          Math.floor((low ?? 0.95) * 50 - 0.1) / 50,
          Math.ceil((high ?? 1.05) * 50 + 0.1) / 50,
        ],
      },
    },
    axes: [
      axis({
        size: 26,
        space: () => 16 + 7 * Math.min(8, d3.max(ids, (id) => id.length) ?? 1),
        incrs: d3.cross([1, 10, 100, 1e3, 1e4], [1, 2, 5], (a, b) => a * b),
        grid: { show: false },
        values: (_, ticks) => ticks.map((i) => shorten(ids[i] ?? "", 8)),
      }),
      axis({ size: 46, values: (_, ticks) => ticks.map((value) => value.toFixed(2)), incrs: [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 5] }),
    ],
    series: [{}, undrawn, undrawn, undrawn],
    hooks: { draw: [drawIntervals] },
  });
  return (busIds, { vm_pu, vm_std_pu }) => {
    ids = busIds.slice(0, vm_pu.length);
    const bound = (sign) => vm_pu.map((v, i) => (v == null ? null : v + sign * DEVIATIONS * vm_std_pu[i]));
    plot.setData([d3.range(vm_pu.length), vm_pu, bound(-1), bound(1)]);
  };
}

function drawIntervals(plot) {
  const { ctx: context, data: [, voltage, low, high] } = plot;
  const slot = plot.bbox.width / voltage.length / devicePixelRatio;
  const radius = devicePixelRatio * Math.min(3, 0.8 + slot / 3);
  const half = devicePixelRatio * Math.max(0.5, Math.min(9, 0.4 * slot));
  const y = (value) => plot.valToPos(value, "y", true);
  context.save();
  voltage.forEach((value, i) => {
    if (value == null) return;
    const x = plot.valToPos(i, "x", true);
    Object.assign(context, { fillStyle: voltageColour(value), globalAlpha: 0.35 });
    context.fillRect(x - half, y(high[i]), 2 * half, y(low[i]) - y(high[i]));
    context.globalAlpha = 1;
    context.beginPath();
    context.arc(x, y(value), radius, 0, 2 * Math.PI);
    context.fill();
  });
  context.restore();
}
