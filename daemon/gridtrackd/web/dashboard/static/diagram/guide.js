// Chooses what the diagram shows: the whole network, a neighbourhood, or the inside of a station.

import { newestOnly } from "../ask.js";
import { byId, colour, element, levelColours, loadingColour, set, titled, voltageColour } from "../theme.js";
import { Picture } from "./picture.js";
import { Viewport } from "./viewport.js";

const READABLE_NODES = 30; // a network this small is its own neighbourhood
const MOST_SEEDS = 60;

export class Guide {
  constructor(select) {
    Object.assign(this, { select, ask: newestOnly("scene"), scan: [null, []], isSchematic: false });
    this.viewport = new Viewport(byId("diagram"), byId("tooltip"), (picked) => this.pick(picked));
    byId("zoom-in").onclick = () => this.viewport.zoomBy(1.8);
    byId("zoom-out").onclick = () => this.viewport.zoomBy(1 / 1.8);
    byId("zoom-fit").onclick = () => this.viewport.zoomOut();
    byId("whole").onclick = () => this.showWhole();
    byId("colouring").onchange = () => this.repaint();
    byId("geography").onclick = () => {
      this.isSchematic = !this.isSchematic;
      this.showWhole();
    };
  }

  async setNetwork(network) {
    const levels = d3.sort(new Set(network.bus.base_kv.slice(0, network.listed)), (kv) => -kv);
    // A lone level gets the calm blue, and the lowest levels share the last colour.
    const tone = (rank) => levelColours[Math.min(levelColours.length - 1, levels.length > 1 ? rank : 1)];
    this.levels = new Map(levels.map((kv, rank) => [kv, tone(rank)]));
    if (!this.network) byId("colouring").value = levels.length > 1 ? "level" : "voltage";
    Object.assign(this, { network, picture: null, selected: null, scan: [null, []] });
    await this.showWhole();
  }

  setScan(estimate, alarms) {
    this.scan = [estimate, alarms];
    this.repaint();
  }

  async showWhole() {
    if (!(await this.enter({ schematic: this.isSchematic ? 1 : null }, null))) return;
    this.whole = this.picture;
    set("geography", this.isSchematic ? "Map" : "Schematic");
  }

  // A breaker is shown inside its station, and anything else among its neighbours.
  async show(references, selected) {
    const { branches, switch: { from, to } } = this.network;
    this.selected = selected;
    this.repaint();
    const buses = [...new Set(references.flatMap((one) => (one.switch < 0 ? [one.bus] : [from[one.switch], to[one.switch]])))];
    const isInside = selected.switch >= 0 && this.whole.nodeOf.get(from[selected.switch]) === this.whole.nodeOf.get(to[selected.switch]);
    if (this.isInStation && references.every((one) => this.picture.holds(one))) return;
    if (selected.switch >= branches || isInside || selected.opens) {
      await this.enter({ station: selected.bus }, "Inside");
    } else if (this.whole.nodes.length > READABLE_NODES) {
      await this.enter({ around: buses.slice(0, MOST_SEEDS) }, `Around ${titled(selected)}`);
    } else if (this.picture !== this.whole) {
      await this.showWhole();
    }
  }

  async enter(query, title) {
    const scene = await this.ask(query);
    if (!scene) return false;
    this.isInStation = "station" in query;
    this.picture = new Picture(this.network, scene, this.levels, this.isInStation);
    set("scene-title", this.isInStation ? `${title} ${titled({ kind: "station", label: scene.title })}` : (title ?? ""));
    byId("whole").hidden = !title;
    byId("geography").hidden = Boolean(title) || !this.network.has_map;
    this.viewport.setPicture(this.picture);
    this.repaint();
    return true;
  }

  pick({ node, link }) {
    const { bus, branch, branches, listed, switch: switches } = this.network;
    if (link) {
      const [kind, table] = link.switch < branches ? ["branch", branch] : ["switch", switches];
      const k = link.switch;
      return this.select({ kind, id: table.id[k], label: table.label[k], bus: switches.from[k], switch: k });
    }
    const [i] = node.buses;
    if (i >= listed) return;
    const opens = this.whole.nodes[this.whole.nodeOf.get(i)].shape === "station";
    this.select({ kind: "bus", id: bus.id[i], label: bus.label[i], bus: i, switch: -1, opens });
  }

  repaint() {
    if (!this.picture) return;
    const colouring = byId("colouring").value;
    this.picture.update(...this.scan, colouring, this.selected);
    this.viewport.redraw();
    if (this.keyed !== colouring + this.network.revision) byId("colour-key").replaceChildren(...this.key(colouring));
    this.keyed = colouring + this.network.revision;
  }

  key(colouring) {
    const swatch = (look, background) => {
      const mark = element("i", look);
      mark.style.background = background;
      return mark;
    };
    const ramp = (scale, low, high) =>
      swatch("ramp", `linear-gradient(90deg, ${d3.ticks(low, high, 10).map(scale).join()})`);
    if (colouring === "voltage") return ["0.90", ramp(voltageColour, 0.9, 1.1), "1.10 pu"];
    if (colouring === "loading") return ["0", ramp(loadingColour, 0, 100), "100%"];
    const groups = d3.groups([...this.levels.keys()].filter(Boolean), (kv) => this.levels.get(kv) ?? colour.line);
    const named = (kvs) => (kvs.length > 1 ? `≤ ${kvs[0]}` : kvs[0]);
    return groups.flatMap(([tone, kvs], n) => [swatch("", tone), `${named(kvs)}${n === groups.length - 1 ? " kV" : ""}`]);
  }
}
