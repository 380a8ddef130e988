// A scene's nodes and links, each with what one scan says of it. Nothing here knows of pixels.

import { colour, figure, fixed, loadingColour, titled, voltageColour } from "../theme.js";

const FULL_LOADING = 100;
const BLAME = { topology: "wrong status", bad_data: "bad meter", calibration: "miscalibrated", model: "model error" };

export class Picture {
  constructor(network, scene, levels, isStation) {
    Object.assign(this, { network, levels, isStation, toScale: scene.to_scale, title: scene.title });
    const { bus, listed, branches } = network;
    this.nodes = scene.node.x.map((x, n) => {
      const buses = scene.node.buses[n];
      const shape = scene.node.shape[n];
      const own = shape === "feeder" ? [] : buses.filter((i) => i < listed);
      return {
        place: [x, scene.node.y[n]],
        label: scene.node.label[n],
        reach: scene.node.reach?.[n] ?? 0,
        beyond: scene.node.beyond?.[n] ?? 0,
        shape: shape === "bus" && !own.length ? "junction" : shape,
        buses,
        own,
        kv: d3.max(buses, (i) => bus.base_kv[i]),
        generates: own.some((i) => bus.generates[i]),
        isInfeed: own.some((i) => bus.infeed[i]),
        links: [],
      };
    });
    this.links = scene.link.switch.map((k, n) => {
      const [from, to] = [this.nodes[scene.link.from[n]], this.nodes[scene.link.to[n]]];
      const link = {
        switch: k,
        from,
        to,
        places: [[scene.link.from_x?.[n] ?? from.place[0], from.place[1]], [scene.link.to_x?.[n] ?? to.place[0], to.place[1]]],
        isBreaker: k >= branches,
        isTransformer: Boolean(network.switch.transformer[k]),
        kv: Math.min(bus.base_kv[network.switch.from[k]], bus.base_kv[network.switch.to[k]]),
        lane: 0,
      };
      from.links.push(link);
      to.links.push(link);
      return link;
    });
    this.nodeOf = new Map(this.nodes.flatMap((node, n) => (node.shape === "feeder" ? [] : node.buses.map((i) => [i, n]))));
    this.linkOf = new Map(this.links.map((link) => [link.switch, link]));
    this.labelLength = d3.quantile(this.nodes, 0.9, (node) => node.label.length || undefined) ?? 1;
    if (!isStation) this.fanOut(scene.link);
  }

  // Parallel branches go to either side of the straight line.
  fanOut({ from, to }) {
    const pair = (n) => `${Math.min(from[n], to[n])} ${Math.max(from[n], to[n])}`;
    for (const group of d3.group(d3.range(from.length), pair).values()) {
      group.forEach((n, rank) => (this.links[n].lane = (rank - (group.length - 1) / 2) * (from[n] < to[n] ? 1 : -1)));
    }
  }

  holds(reference) {
    return reference.switch < 0 ? this.nodeOf.has(reference.bus) : this.linkOf.has(reference.switch);
  }

  // Where an element is drawn: on its link, or else at the node that holds it.
  spot({ kind, bus, switch: k }) {
    const link = this.linkOf.get(k);
    if (!link) return this.nodeOf.has(bus) ? { node: this.nodes[this.nodeOf.get(bus)] } : null;
    return { link, share: kind !== "point" || link.isBreaker ? 0.5 : this.network.switch.from[k] === bus ? 0.3 : 0.7 };
  }

  update(estimate, alarms, colouring, selected) {
    Object.assign(this, { estimate, selected: selected && this.spot(selected) });
    this.updateNodes(colouring);
    this.updateLinks(colouring);
    this.blamed = alarms.flatMap(({ kind, named }) => {
      const culprits = kind in BLAME ? named.filter((one) => one.kind === named[0].kind) : [];
      const verdict = kind === "bad_data" && culprits.length > 1 ? "suspect meter" : BLAME[kind];
      return culprits.map((one) => ({ ...this.spot(one), name: titled(one), verdict, isMeter: one.kind === "point" }));
    }).filter((mark) => mark.node || mark.link);
    for (const point of alarms.flatMap(({ kind, named }) => (kind === "stale" ? named : []))) {
      if (this.nodeOf.has(point.bus)) this.nodes[this.nodeOf.get(point.bus)].isStale = true;
    }
  }

  updateNodes(colouring) {
    const { estimate, network: { bus } } = this;
    const [dead, pseudo, voltage] = [new Set(estimate?.dead), new Set(estimate?.pseudo), estimate?.bus.vm_pu ?? []];
    const breaks = (i) => voltage[i] != null && (voltage[i] < bus.vm_min_pu[i] || voltage[i] > (bus.vm_max_pu[i] ?? Infinity));
    for (const node of this.nodes) {
      const known = node.own.filter((i) => voltage[i] != null);
      node.voltage = voltage[d3.greatest(known, (i) => Math.abs(voltage[i] - 1))]; // the furthest from nominal
      node.isDead = node.own.length > 0 && node.own.every((i) => dead.has(i));
      node.isUnseen = Boolean(estimate) && node.own.some((i) => voltage[i] == null && !dead.has(i));
      node.isPseudo = node.own.some((i) => pseudo.has(i));
      node.isOverLimit = node.own.some(breaks);
      node.isStale = false;
      const own = { level: this.levels.get(node.kv), voltage: node.voltage && voltageColour(node.voltage), loading: colour.muted };
      node.tone = node.isUnseen ? colour.warn : (!node.isDead && own[colouring]) || colour.line;
    }
  }

  updateLinks(colouring) {
    const { estimate } = this;
    const [open, cut] = ["open", "cut"].map((key) => new Set((estimate ?? this.network)[key]));
    for (const link of this.links) {
      const k = link.switch;
      // In a station the open breaker itself is drawn.
      const ends = this.isStation || link.isBreaker ? [] : [0, 1].filter((end) => cut.has(2 * k + end));
      link.openAt = open.has(k) ? [0.5] : ends.map((end) => 0.35 + 0.3 * end);
      link.flow = link.openAt.length ? null : estimate?.flow.p_mw[k];
      link.loading = estimate?.flow.loading_percent[k];
      link.isOverLimit = link.loading > FULL_LOADING;
      const own = { level: this.levels.get(link.kv), loading: link.loading != null && loadingColour(link.loading) };
      link.tone = (!link.from.isDead && !link.to.isDead && own[colouring]) || colour.line;
    }
  }

  // The lines of a tooltip.
  describe({ node, link }) {
    return node ? this.describeNode(node) : this.describeLink(link);
  }

  describeNode(node) {
    if (!node.own.length) return node.shape === "feeder" ? [`To ${node.label}`] : null;
    const [i] = node.own;
    const name = node.shape === "station" ? `Station ${node.label}` : /^\d+$/.test(node.label) ? `Bus ${node.label}` : node.label;
    const lines = [`${name}${node.kv ? ` · ${node.kv} kV` : ""}`];
    const hint = node.shape === "station" ? ["Click to open it"] : [];
    if (!this.estimate) return [...lines, ...hint];
    if (node.voltage == null) return [...lines, node.isDead ? "Dead" : "Unobservable", ...hint];
    const { vm_pu, vm_std_pu, va_deg, p_mw, q_mvar } = this.estimate.bus;
    const total = (column) => figure(d3.sum(node.own, (i) => column[i]));
    return [
      ...lines,
      node.own.length > 1
        ? `${d3.extent(node.own, (i) => vm_pu[i]).map((value) => fixed(value, 4)).join(" to ")} pu`
        : `${fixed(vm_pu[i], 4)} pu (σ ${fixed(vm_std_pu[i], 4)}) at ${fixed(va_deg[i], 2)}°`,
      `Injects ${total(p_mw)} MW, ${total(q_mvar)} Mvar`,
      ...(node.isOverLimit ? ["Outside its voltage limits"] : []),
      ...(node.isPseudo ? ["Rests on pseudo-measurements"] : []),
      ...hint,
    ];
  }

  describeLink(link) {
    const k = link.switch;
    const [from, to] = [link.from, link.to].map(({ label }) => titled({ kind: "bus", label }));
    const own = link.isBreaker ? this.network.switch.label[k] : this.network.branch.label[k];
    const lines = [/^\d+$/.test(own) ? `${link.isBreaker ? "Switch" : "Branch"} ${own}` : own, ...(from && to ? [`From ${from} to ${to}`] : [])];
    if (link.openAt.length) return [...lines, "Open"];
    if (link.isBreaker || !this.estimate) return [...lines, "Closed"];
    const { p_mw, q_mvar, i_a } = this.estimate.flow;
    const burden = [i_a[k] != null && `${figure(i_a[k], 3)} A`, link.loading != null && `${fixed(link.loading, 0)}% loaded`].filter(Boolean);
    return [...lines, `${figure(p_mw[k])} MW, ${figure(q_mvar[k])} Mvar`, ...(burden.length ? [burden.join(", ")] : [])];
  }
}
