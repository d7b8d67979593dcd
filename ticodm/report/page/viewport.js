// Panning and zooming a map, and its scale bar. `moved` is called whenever the view changes.

const MOST_ZOOM = 64;
const DRAG_PIXELS = 4;

class Viewport {
  constructor(map, { size, metres }, moved) {
    Object.assign(this, { map, size, metres, moved, dragged: false });
    const [closer, further, whole] = this.part(".zoom").children;
    closer.onclick = () => this.zoomBy(2, this.focus);
    further.onclick = () => this.zoomBy(0.5);
    whole.onclick = () => this.reset();
    map.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    map.addEventListener("pointerdown", (event) => this.press(event));
    map.addEventListener("pointermove", (event) => this.drag(event));
    new ResizeObserver(() => this.apply()).observe(map);
    this.reset();
  }

  part(selector) {
    return this.map.parentNode.querySelector(selector);
  }

  // Shows some text beside the pointer, or hides it if there is none.
  tell(text, { clientX, clientY } = {}) {
    const tip = this.part(".tip");
    Object.assign(tip, { textContent: text, hidden: !text });
    const frame = this.map.getBoundingClientRect();
    const [x, y] = [clientX - frame.left, clientY - frame.top];
    tip.style.left = `${x > frame.width / 2 ? x - tip.offsetWidth - 12 : x + 12}px`;
    tip.style.top = `${y > frame.height / 2 ? y - tip.offsetHeight - 12 : y + 12}px`;
  }

  reset() {
    this.zoom = 1;
    this.centre = this.size.map((length) => length / 2);
    this.apply();
  }

  zoomBy(factor, centre = this.centre) {
    this.zoom = Math.min(Math.max(this.zoom * factor, 1), MOST_ZOOM);
    if (this.zoom === 1) return this.reset();
    this.centre = centre;
    this.apply();
  }

  // Only with Ctrl, which a pinch also sets, so that the page still scrolls.
  wheel(event) {
    if (!event.ctrlKey) return;
    event.preventDefault();
    const factor = event.deltaY < 0 ? 1.2 : 1 / 1.2;
    if (this.zoom * factor > MOST_ZOOM) return;
    const screen = new DOMPoint(event.clientX, event.clientY);
    const { x, y } = screen.matrixTransform(this.map.getScreenCTM().inverse());
    this.zoomBy(factor, [x, y].map((at, axis) => at + (this.centre[axis] - at) / factor));
  }

  press(event) {
    this.dragged = false;
    this.grip = { at: [event.clientX, event.clientY], centre: this.centre };
  }

  drag(event) {
    if (event.buttons !== 1) this.grip = null;
    if (!this.grip) return;
    const moved = [event.clientX, event.clientY].map((at, axis) => at - this.grip.at[axis]);
    this.dragged ||= Math.hypot(...moved) > DRAG_PIXELS;
    if (!this.dragged) return;
    this.centre = this.grip.centre.map((at, axis) => at - moved[axis] * this.pixel);
    this.apply();
  }

  // Brings a point into view, and makes it what the + button zooms to.
  follow(point) {
    this.focus = point;
    const isSeen = (at, axis) => Math.abs(at - this.centre[axis]) <= this.span[axis] / 2;
    if (!point.every(isSeen)) this.centre = point;
    this.apply();
  }

  apply() {
    const pixels = [this.map.clientWidth || 1, this.map.clientHeight || 1];
    this.pixel = (1.12 * Math.max(...this.size.map((s, axis) => s / pixels[axis]))) / this.zoom;
    this.span = pixels.map((count) => count * this.pixel);
    const corner = this.centre.map((at, axis) => at - this.span[axis] / 2);
    this.map.setAttribute("viewBox", [...corner, ...this.span].join(" "));
    this.map.style.setProperty("--pixel", `${this.pixel}px`);
    this.moved?.();
    if (!this.metres) return;
    const length = roundDown(110 * this.pixel * this.metres);
    this.part(".scale").style.width = `${length / this.metres / this.pixel}px`;
    this.part(".scale").textContent = length < 1000 ? `${trips(length)} m` : `${trips(length / 1000)} km`;
  }
}
