// Maps of links, from street_map.py. They are drawn on a canvas, as there may be very many.

const INK = "#1b2733";
const REACH_PIXELS = 9;
const FEW_LINKS = 2000;

class StreetMap {
  constructor(figure, data) {
    Object.assign(this, { data, canvas: figure.querySelector("canvas"), lit: [] });
    let [k, x, y] = [0, 0, 0];
    const next = () => [(x += data.steps[k++]), (y += data.steps[k++])];
    this.lines = data.points.map((count) => Array.from({ length: count }, next));
    this.order = [...this.lines.keys()].sort((a, b) => data.widths[a] - data.widths[b]);
    const surface = figure.querySelector("svg");
    this.view = new Viewport(surface, data, () => this.redraw());
    surface.onpointermove = (event) => event.buttons || this.point(event);
    surface.onclick = (event) => this.view.dragged || this.point(event);
    surface.onpointerleave = (event) => event.pointerType === "mouse" && this.light([], "");
    surface.ondblclick = ({ offsetX, offsetY }) => {
      const place = (at, axis) => this.corner[axis] + at * this.view.pixel;
      this.view.zoomBy(2, [offsetX, offsetY].map(place));
    };
  }

  redraw() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw());
  }

  onScreen([x, y]) {
    return [(x - this.corner[0]) / this.view.pixel, (y - this.corner[1]) / this.view.pixel];
  }

  // A link's line on the screen, moved to its own side of the road.
  beside(link) {
    const points = this.lines[link].map((point) => this.onScreen(point));
    const shift = this.data.side * (this.width(link) / 2 + (this.lines.length < FEW_LINKS ? 0.7 : 0.3));
    return points.map(([x, y], k) => {
      const [from, to] = [points[k - 1] ?? points[k], points[k + 1] ?? points[k]];
      const scale = shift / (Math.hypot(to[0] - from[0], to[1] - from[1]) || 1);
      return [x - (to[1] - from[1]) * scale, y + (to[0] - from[0]) * scale];
    });
  }

  width(link) {
    return this.data.widths[link] * this.growth;
  }

  draw() {
    const { canvas, data, view } = this;
    const size = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = size.map((length) => length * devicePixelRatio);
    this.corner = view.centre.map((at, axis) => at - view.span[axis] / 2);
    this.growth = Math.min((view.zoom * Math.min(...size)) / 600, 16) ** 0.35;
    this.shown = this.lines.map((_, link) => this.beside(link));
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.lineJoin = "round";
    const stroke = (points, colour, width) => {
      const isOff = (axis) =>
        points.every((at) => at[axis] < -20) || points.every((at) => at[axis] > size[axis] + 20);
      if (isOff(0) || isOff(1)) return;
      Object.assign(pen, { strokeStyle: colour, lineWidth: width }).beginPath();
      for (const point of points) pen.lineTo(...point);
      pen.stroke();
    };
    const paint = (link) =>
      stroke(this.shown[link], data.colours[data.classes[link]], this.width(link));
    this.order.forEach(paint);
    for (const link of this.lit) stroke(this.shown[link], INK, this.width(link) + 3);
    this.lit.forEach(paint);
    Object.assign(pen, { font: "bold 10px sans-serif", textAlign: "center" });
    // Many marks are drawn small until the map is close enough to part them.
    const radius = Math.min(Math.max(45 * Math.sqrt(view.zoom / data.marks.length), 2), 4.5);
    for (const mark of data.marks) {
      const lines = mark.links.map((link) => this.shown[link]);
      const own = mark.label ? 8 : radius * Math.min(this.growth, 1);
      const shift = data.side * (own + this.width(mark.links[0]) / 2);
      mark.at = mark.position ? this.onScreen(mark.position) : besideMiddle(lines[0], shift);
      for (const line of lines) stroke([mark.at, nearest(line, mark.at).at], INK, 1.2);
      Object.assign(pen, { fillStyle: mark.colour, strokeStyle: INK, lineWidth: 1 }).beginPath();
      pen.arc(...mark.at, own, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
      pen.fillStyle = INK;
      pen.fillText(mark.label, mark.at[0], mark.at[1] + 3.5);
    }
  }

  point(event) {
    if (!this.shown) return;
    const at = [event.offsetX, event.offsetY];
    const mark = closest(this.data.marks, (each) => apart(each.at, at), REACH_PIXELS - 2);
    if (mark) return this.light(mark.links, mark.text, event);
    const link = closest(this.order, (k) => nearest(this.shown[k], at).distance, REACH_PIXELS);
    if (link === undefined) return this.light([], "");
    const { ids, names, figures } = this.data;
    const lines = Object.entries(figures).map(([name, values]) => `${name}: ${signed(values[link])}`);
    const title = [`Link ${ids[link]}`, names?.[link]].filter(Boolean).join(", ");
    this.light([link], [title, ...lines].join("\n"), event);
  }

  light(links, text, event) {
    this.view.tell(text, event);
    if (String(links) !== String(this.lit)) this.redraw();
    this.lit = links;
  }
}

const signed = (value) => (value < 0 ? "−" : "") + trips(Math.abs(value));
const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const between = (a, b, share) => [a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1])];

function closest(things, distanceOf, reach) {
  let best;
  for (const thing of things) {
    const distance = distanceOf(thing);
    if (distance <= reach) [best, reach] = [thing, distance];
  }
  return best;
}

function nearest(line, point) {
  let best = { distance: Infinity };
  for (let k = 1; k < line.length; k++) {
    const [a, b] = [line[k - 1], line[k]];
    const along = (point[0] - a[0]) * (b[0] - a[0]) + (point[1] - a[1]) * (b[1] - a[1]);
    const at = between(a, b, Math.min(Math.max(along / (apart(a, b) ** 2 || 1), 0), 1));
    if (apart(at, point) < best.distance) best = { at, distance: apart(at, point) };
  }
  return best;
}

function besideMiddle(line, shift) {
  const lengths = line.slice(1).map((point, k) => apart(line[k], point));
  let [k, left] = [0, lengths.reduce((sum, length) => sum + length) / 2];
  while (k < lengths.length - 1 && left > lengths[k]) left -= lengths[k++];
  const [a, b, length] = [line[k], line[k + 1], lengths[k] || 1];
  const [x, y] = between(a, b, left / length);
  return [x - ((b[1] - a[1]) * shift) / length, y + ((b[0] - a[0]) * shift) / length];
}

for (const figure of document.querySelectorAll(".streets")) {
  new StreetMap(figure, await unpack(figure.querySelector("script").textContent));
}
