// The map. One side's zones can be clicked, and the other side's lie below them, shaded by trips.

const SHADES = ["#ffffff", "#e9f2f9", "#cfe3f2", "#add0e8", "#82b6db", "#5297c8", "#2672ac"];
const MOST_LINES = 12;

// The lowest value of each shade. They halve or so from the top if a few flows dwarf the rest,
// and are evenly spaced otherwise. `flows` come largest first.
function shadeBreaks(flows) {
  if (!flows.length) return [0];
  // The top hundredth share the darkest shade, so that one flow does not wash out a large map.
  const [largest, median] = [0.01, 0.5].map((rank) => flows[Math.floor(rank * flows.length)].mean);
  if (largest >= 3 && largest < 4 * median) {
    const step = roundDown(largest / 3);
    return SHADES.map((_, k) => k * step).filter((at) => at <= largest);
  }
  const breaks = [];
  for (let at = largest || flows[0].mean; breaks.length < SHADES.length - 1 && at > 0.11; ) {
    at = roundDown(at * 0.9);
    breaks.unshift(at);
  }
  return [0, ...breaks];
}

class FlowMap {
  constructor(layout, data, choose) {
    Object.assign(this, { layout, data, root: byId("map") });
    this.view = new Viewport(this.root, layout);
    this.layers = { origins: this.layer("origins"), destinations: this.layer("destinations") };
    this.marks = svg("g", { class: "marks" });
    this.lit = svg("g", { class: "lit" });
    this.root.style.setProperty("--edge", layout.paths.length > 300 ? 0.25 : 0.7);
    this.root.onclick = ({ target }) => {
      const isPickable = target.parentNode === this.layers[this.side];
      if (isPickable && !this.view.dragged) choose(this.side, Number(target.dataset.zone));
    };
    this.root.onpointermove = (event) => this.tell(event);
    this.root.onpointerleave = () => this.view.tell("");
  }

  layer(side) {
    const group = svg("g", { "data-side": side });
    this.layout[side].forEach((_, zone) => group.append(this.shape(side, zone)));
    return group;
  }

  shape(side, zone) {
    const [path, cx, cy] = this.layout[side][zone];
    const d = this.layout.paths[path];
    // The style sheet keeps circles one size on screen; this radius serves where it cannot.
    const made = d ? svg("path", { d }) : svg("circle", { cx, cy, r: 7 * this.view.pixel });
    made.dataset.zone = zone;
    return made;
  }

  show(side, zone, flows) {
    const other = OPPOSITE[side];
    Object.assign(this, { side, zone, flows: new Map(flows.map((flow) => [flow.zone, flow])) });
    for (const shape of this.layers[side].children) shape.removeAttribute("fill");
    this.layers[side].setAttribute("class", "pickable");
    this.layers[other].setAttribute("class", "shaded");
    this.shade(this.layers[other], shadeBreaks(flows));
    const point = this.layout[side][zone].slice(1);
    const drawn = flows.slice(0, MOST_LINES).filter((flow) => flow.mean > 0);
    // Many lines of one size are all drawn thinner, so that they do not merge.
    const widest = Math.max(flows[0]?.mean, drawn.reduce((sum, flow) => sum + flow.mean, 0) / 3);
    const marks = drawn.flatMap((flow) => this.line(point, flow, widest));
    this.light(null);
    marks.unshift(this.shape(side, zone));
    // A pale copy beneath keeps the marks clear of any shade.
    const halo = svg("g", { class: "halo" });
    halo.append(...marks.map((mark) => mark.cloneNode()));
    this.marks.replaceChildren(halo, ...marks, this.lit);
    this.root.replaceChildren(this.layers[other], this.layers[side], this.marks);
    this.view.follow(point);
    this.view.tell("");
  }

  shade(layer, breaks) {
    const stride = (SHADES.length - 1) / Math.max(breaks.length - 1, 1);
    const colours = breaks.map((_, k) => SHADES[Math.round(k * stride)]);
    [...layer.children].forEach((shape, zone) => {
      const mean = this.flows.get(zone)?.mean ?? 0;
      shape.setAttribute("fill", colours[Math.max(breaks.findLastIndex((at) => mean >= at), 0)]);
    });
    const steps = breaks.map((at, k) => {
      const step = element("span", "", trips(at));
      step.style.borderColor = colours[k];
      return step;
    });
    const way = this.side === "origins" ? "to" : "from";
    const heading = element("div", "", `Trips ${way} each zone; lines mark the largest`);
    byId("legend").replaceChildren(heading, ...steps);
  }

  line([x, y], flow, widest) {
    const [, cx, cy] = this.layout[OPPOSITE[this.side]][flow.zone];
    if (cx === x && cy === y) return [];
    const bend = [(x + cx) / 2 + (cy - y) / 8, (y + cy) / 2 - (cx - x) / 8];
    const d = `M${x} ${y}Q${bend.join(" ")} ${cx} ${cy}`;
    return [
      svg("path", { class: "flow", d, style: `--width: ${0.8 + (5 * flow.mean) / widest}px` }),
      svg("circle", { class: "end", cx, cy, r: 3 * this.view.pixel }),
    ];
  }

  // Outlines the other end of a flow, or nothing.
  light(zone) {
    this.lit.replaceChildren(...(zone === null ? [] : [this.shape(OPPOSITE[this.side], zone)]));
  }

  tell({ clientX, clientY }) {
    const under = document.elementsFromPoint(clientX, clientY);
    const zoneOf = (side) => under.find((e) => e.parentNode === this.layers[side])?.dataset.zone;
    const flow = this.flows.get(Number(zoneOf(OPPOSITE[this.side])));
    const next = this.data[this.side][zoneOf(this.side)];
    const lines = [flow && this.describe(flow), next !== undefined && `Click to choose ${next}`];
    this.view.tell(lines.filter(Boolean).join("\n"), { clientX, clientY });
  }

  describe(flow) {
    const ends = [this.data[this.side][this.zone], flow.id];
    const pair = (this.side === "origins" ? ends : ends.reverse()).join(" → ");
    return `${pair}: ${trips(flow.mean)} trips${HAS_INTERVALS ? ` (${interval(flow)})` : ""}`;
  }
}
