// The two charts: J against its threshold, and the voltage profile.

import { clock, colour, faded, figure, fixed, font, shorten, voltageColour } from "./theme.js";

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
  new ResizeObserver(resize).observe(holder);
  return plot;
}

export function objectiveChart(holder, key) {
  const describe = (i, [time, objective, threshold]) =>
    time[i] == null
      ? "dashed: threshold · shaded: alarm active"
      : `${clock(time[i])} · J ${figure(objective[i])} · threshold ${figure(threshold[i])}`;
  const steps = uPlot.paths.stepped({ align: 1 });
  const line = (options) => ({ points: { show: false }, ...options });
  const plot = chart(holder, key, describe, {
    scales: {
      x: { range: (_, first, last) => [Math.min(first, last - SHORTEST_SPAN_S), last] },
      y: { range: (_, low, high) => [0, (high || 1) * 1.15] },
      alarm: { range: [0, 1] },
    },
    axes: [
      axis({ size: 26, space: 90, values: (_, ticks) => ticks.map(clock) }),
      axis({ size: 46, values: (_, ticks) => ticks.map(d3.format("~s")) }),
    ],
    series: [
      {},
      line({ stroke: colour.accent, width: 1.6, fill: faded("accent", 0.1) }),
      line({ stroke: colour.warn, width: 1.4, dash: [6, 5], paths: steps }),
      line({ scale: "alarm", width: 0, fill: faded("bad", 0.16), paths: steps }),
    ],
  });
  return (history) => plot.setData(d3.range(4).map((column) => history.map((row) => row[column])));
}

export function profileChart(holder, key) {
  let ids = [];
  const describe = (i, [, voltage, , high]) =>
    ids[i] == null
      ? "pu by bus, with 95% intervals"
      : voltage[i] == null
        ? `Bus ${ids[i]} · unknown`
        : `Bus ${ids[i]} · ${fixed(voltage[i], 4)} ± ${fixed(high[i] - voltage[i], 4)} pu`;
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
