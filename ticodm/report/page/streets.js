// Maps of links, from street_map.py. They are drawn on a canvas, as there may be very many.

const INK = "#1b2733";
const REACH_PIXELS = 9;
const FEW_LINKS = 2000;
const BATCH = 200; // like links that are stroked at once

class StreetMap {
  constructor(figure, data) {
    Object.assign(this, { data, canvas: figure.querySelector("canvas"), lit: [] });
    let [k, x, y] = [0, 0, 0];
    const next = () => [(x += data.steps[k++]), (y += data.steps[k++])];
    this.lines = data.points.map((count) => Array.from({ length: count }, next));
    const ends = (line, pick) => [0, 1].map((axis) => pick(...line.map((at) => at[axis])));
    this.boxes = this.lines.map((line) => [...ends(line, Math.min), ...ends(line, Math.max)]);
    const { widths, classes } = data;
    this.order = [...this.lines.keys()];
    this.order.sort((a, b) => widths[a] - widths[b] || classes[b] - classes[a]);
    this.picture = document.createElement("canvas");
    const surface = figure.querySelector("svg");
    this.view = new Viewport(surface, data, () => this.redraw());
    surface.onpointermove = (event) => event.buttons || this.point(event);
    surface.onclick = (event) => this.view.dragged || this.point(event);
    surface.onpointerleave = (event) => event.pointerType === "mouse" && this.light([], "");
    surface.ondblclick = (event) => this.view.zoomBy(2, this.onMap([event.offsetX, event.offsetY]));
  }

  redraw() {
    cancelAnimationFrame(this.frame);
    this.frame = requestAnimationFrame(() => this.draw());
  }

  onMap(point) {
    return point.map((at, axis) => this.corner[axis] + at * this.view.pixel);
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

  // The links whose boxes come near a box, in the map's units.
  within(low, high) {
    const margin = 3 * REACH_PIXELS * this.view.pixel;
    return this.order.filter((link) => {
      const [left, top, right, bottom] = this.boxes[link];
      const isAcross = left - margin < high[0] && right + margin > low[0];
      return isAcross && top - margin < high[1] && bottom + margin > low[1];
    });
  }

  // The links are kept as a picture, so that the pointer need not redraw them.
  draw() {
    const { canvas, data, view, picture } = this;
    const size = [canvas.clientWidth || 1, canvas.clientHeight || 1];
    this.corner = view.centre.map((at, axis) => at - view.span[axis] / 2);
    this.growth = Math.min((view.zoom * Math.min(...size)) / 600, 16) ** 0.35;
    const pen = freshPen(picture, size);
    const seen = this.within(this.corner, this.onMap(size));
    const style = (link) => data.widths[link] + 100 * data.classes[link];
    for (let [start, end] = [0, 0]; start < seen.length; start = end) {
      while (end < start + BATCH && style(seen[end]) === style(seen[start])) end++;
      this.paint(pen, seen.slice(start, end));
    }
    this.drawMarks();
  }

  paint(pen, links, colour = this.data.colours[this.data.classes[links[0]]], border = 0) {
    stroke(pen, links.map((link) => this.beside(link)), colour, this.width(links[0]) + border);
  }

  drawMarks() {
    const { canvas, data, view } = this;
    const size = [canvas.clientWidth || 1, canvas.clientHeight || 1];
    const pen = freshPen(canvas, size);
    pen.drawImage(this.picture, 0, 0, ...size);
    for (const link of this.lit) this.paint(pen, [link], INK, 3);
    for (const link of this.lit) this.paint(pen, [link]);
    Object.assign(pen, { font: "bold 10px sans-serif", textAlign: "center" });
    // Many marks are drawn small until the map is close enough to part them.
    const radius = Math.min(Math.max(45 * Math.sqrt(view.zoom / data.marks.length), 2), 4.5);
    for (const mark of data.marks) {
      const lines = mark.links.map((link) => this.beside(link));
      const own = mark.label ? 8 : radius * Math.min(this.growth, 1);
      const shift = data.side * (own + this.width(mark.links[0]) / 2);
      mark.at = mark.position ? this.onScreen(mark.position) : besideMiddle(lines[0], shift);
      stroke(pen, lines.map((line) => [mark.at, nearest(line, mark.at).at]), INK, 1.2);
      Object.assign(pen, { fillStyle: mark.colour, strokeStyle: INK, lineWidth: 1 }).beginPath();
      pen.arc(...mark.at, own, 0, 2 * Math.PI);
      pen.fill();
      pen.stroke();
      pen.fillStyle = INK;
      pen.fillText(mark.label, mark.at[0], mark.at[1] + 3.5);
    }
  }

  point(event) {
    if (!this.corner) return;
    const at = [event.offsetX, event.offsetY];
    const mark = closest(this.data.marks, (each) => apart(each.at, at), REACH_PIXELS - 2);
    if (mark) return this.light(mark.links, mark.text, event);
    const near = this.within(this.onMap(at), this.onMap(at));
    const link = closest(near, (k) => nearest(this.beside(k), at).distance, REACH_PIXELS);
    if (link === undefined) return this.light([], "");
    const { ids, names, figures } = this.data;
    const lines = Object.entries(figures).map(([name, values]) => `${name}: ${signed(values[link])}`);
    const title = [`Link ${ids[link]}`, names?.[link]].filter(Boolean).join(", ");
    this.light([link], [title, ...lines].join("\n"), event);
  }

  light(links, text, event) {
    this.view.tell(text, event);
    if (String(links) === String(this.lit)) return;
    this.lit = links;
    this.drawMarks();
  }
}

function freshPen(canvas, size) {
  [canvas.width, canvas.height] = size.map((length) => length * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

function stroke(pen, lines, colour, width) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" }).beginPath();
  for (const line of lines) line.forEach((at, k) => (k ? pen.lineTo(...at) : pen.moveTo(...at)));
  pen.stroke();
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
