// Which part of the plane the map shows, and the gestures that change it.

import { bounds } from "./layout.js";
import { clamp, distance } from "./numbers.js";

const MARGIN_PX = 56;
const LEAST_SPAN_M = 1;
const MAX_ZOOM = 64;
const CLICK_SLOP_PX = 4;

export class Camera {
  #onMove;
  #extent = null; // only grows, so that the map stands still while users walk
  #pan = [0, 0]; // pixels
  zoom = 1;
  size = [0, 0];

  constructor(element, onMove, onClick) {
    this.#onMove = onMove;
    const pointer = (event) => {
      const { left, top } = element.getBoundingClientRect();
      return [event.clientX - left, event.clientY - top];
    };
    let press = null;
    element.addEventListener("pointerdown", (event) => {
      press = { at: pointer(event), pan: this.#pan, dragged: false };
      element.setPointerCapture(event.pointerId);
    });
    element.addEventListener("pointermove", (event) => {
      if (!element.hasPointerCapture(event.pointerId)) return;
      const at = pointer(event);
      if (!(press.dragged ||= distance(at, press.at) > CLICK_SLOP_PX)) return;
      this.#pan = press.pan.map((value, axis) => value + at[axis] - press.at[axis]);
      onMove();
    });
    element.addEventListener("click", (event) => press?.dragged || onClick(pointer(event)));
    element.addEventListener(
      "wheel",
      (event) => {
        event.preventDefault();
        this.zoomBy(2 ** clamp(-event.deltaY / 300, -1, 1), pointer(event));
      },
      { passive: false },
    );
    new ResizeObserver(() => {
      this.size = [element.clientWidth, element.clientHeight];
      onMove();
    }).observe(element);
  }

  /** Zooms about the pixel `fixed`. */
  zoomBy(factor, fixed = this.size.map((length) => length / 2)) {
    const zoom = clamp(this.zoom * factor, 1, MAX_ZOOM);
    this.#pan = this.size.map((length, axis) => {
      const offset = fixed[axis] - length / 2;
      return zoom === 1 ? 0 : offset + ((this.#pan[axis] - offset) * zoom) / this.zoom;
    });
    this.zoom = zoom;
    this.#onMove();
  }

  /** If any of `pixels` is out of sight, centres them, and zooms out as far as they need. */
  reveal(pixels) {
    const inSight = (pixel) => pixel.every((at, axis) => at >= 0 && at <= this.size[axis]);
    if (this.zoom === 1 || pixels.every(inSight)) return;
    const { centre, width, height } = bounds(pixels);
    this.#pan = this.#pan.map((value, axis) => value + this.size[axis] / 2 - centre[axis]);
    const fits = [width, height].map((span, axis) => (this.size[axis] - 2 * MARGIN_PX) / span);
    this.zoomBy(Math.min(1, ...fits));
  }

  forget() {
    this.#extent = null;
  }

  fit() {
    this.forget();
    this.zoomBy(0);
  }

  /** Takes in `points`. Gives the scale, and the function from metres to pixels. */
  view(points) {
    if (points.length) this.#extent = bounds([...points, ...(this.#extent?.corners ?? [])]);
    const { centre, ...span } = this.#extent ?? bounds([]);
    const [width, height] = this.size;
    const fitted = (pixels, metres) =>
      Math.max(pixels - 2 * MARGIN_PX, 1) / Math.max(metres, LEAST_SPAN_M);
    const pixelsPerM = this.zoom * Math.min(fitted(width, span.width), fitted(height, span.height));
    const toPixels = ([east, north]) => [
      width / 2 + this.#pan[0] + (east - centre[0]) * pixelsPerM,
      height / 2 + this.#pan[1] - (north - centre[1]) * pixelsPerM,
    ];
    return { pixelsPerM, toPixels };
  }
}
