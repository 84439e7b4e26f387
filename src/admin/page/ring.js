// The drawing of a pool's ring, clockwise from the top.

import { fetchRing } from "./api.js";
import { KeyedList, fill, instantiate, keepingSelection, part } from "./dom.js";
import { count } from "./format.js";

/** @import { Pool, Ring } from "./api.js" */

const POSITIONS = 2 ** 32;
const BAND_RADIUS = 92;
/** In a pool this small each upstream also gets a track, which tells them apart without colour. */
const MOST_TRACKS = 6;
const FIRST_TRACK_RADIUS = 77;
const TRACK_PITCH = 7.5;
/** The number of colours in the style sheet. */
const COLOURS = 8;

/**
 * Gives an element the colour of the pool's upstream number `index`.
 * @param {HTMLElement} element
 * @param {number} index
 */
export function paint(element, index) {
  element.style.setProperty("--colour", `var(--series-${index % COLOURS})`);
}

export class RingFigure {
  #figure;
  #owners;
  /** @type {Ring | undefined} */
  #ring;
  /** What the drawing was made from. */
  #drawn = "";
  #fetching = false;
  /** @type {Set<string> | undefined} */
  #highlighted;

  /** @param {HTMLElement} figure */
  constructor(figure) {
    this.#figure = figure;
    this.#owners = new KeyedList(part(figure, ".owners"), () => ({ element: instantiate("arcs") }));
  }

  /** @param {Pool} pool */
  async update(pool) {
    if (this.#fetching) return;
    if (this.#ring?.fingerprint !== pool.fingerprint) {
      this.#fetching = true;
      // After a failure the next update asks again.
      this.#ring = await fetchRing(pool.name).catch(() => this.#ring);
      this.#fetching = false;
    }
    const [ring, names] = [this.#ring, pool.upstreams.map(({ name }) => name)];
    const source = JSON.stringify([ring?.fingerprint, pool.placement, names]);
    if (!ring || source === this.#drawn) return;
    this.#drawn = source;
    keepingSelection(() => this.#draw(ring, names, pool.placement));
  }

  /** @param {Set<string> | undefined} names Whose arcs stand out from the rest. */
  highlight(names) {
    this.#highlighted = names;
    for (const [name, { element }] of this.#owners.views) {
      element.classList.toggle("lit", names?.has(name) === true);
      element.classList.toggle("dim", names?.has(name) === false);
    }
  }

  /** @param {number | null} position */
  mark(position) {
    const marker = part(this.#figure, ".marker");
    marker.setAttribute("visibility", position === null ? "hidden" : "visible");
    marker.setAttribute("transform", `rotate(${((position ?? 0) / POSITIONS) * 360})`);
  }

  /**
   * @param {Ring} ring
   * @param {string[]} names Also those of the upstreams that are out of the ring.
   * @param {string} placement
   */
  #draw(ring, names, placement) {
    const spans = spansByName(ring);
    const tracks = names.length <= MOST_TRACKS;
    this.#figure.classList.toggle("tracks", tracks);
    this.#owners.update(names, (name) => name, ({ element }, name, index) => {
      const own = spans.get(name) ?? [];
      const radius = FIRST_TRACK_RADIUS - (tracks ? index * TRACK_PITCH : 0);
      paint(element, index);
      part(element, ".band").setAttribute("d", outline(own, BAND_RADIUS));
      part(element, ".track").setAttribute("d", outline(own, radius));
      part(element, ".track-bed").setAttribute("r", String(radius));
    });
    const notes = [
      tracks && names.length > 1 && `Tracks, outermost first: ${names.join(", ")}.`,
      !tracks && "Point at a row, or filter, to pick out its arcs.",
      ring.sampled && `Sampled at ${count(ring.arcs.length)} positions.`,
      placement === "balanced" &&
        "Balanced placement probes many positions for each key, so the key shares differ from these arcs.",
    ];
    fill(this.#figure, {
      ".count": count(ring.upstreams.length),
      figcaption: ring.arcs.length > 0 ? notes.filter(Boolean).join(" ") : "No upstream owns any keys.",
    });
    this.highlight(this.#highlighted);
  }
}

/** @typedef {[start: number, end: number]} Span */

/** @param {Ring} ring */
function spansByName({ arcs, upstreams }) {
  /** @type {Span[][]} */
  const spans = upstreams.map(() => []);
  let start = (arcs.at(-1)?.[0] ?? 0) - POSITIONS;
  for (const [end, owner] of arcs) {
    const last = spans[owner]?.at(-1);
    // Adjacent arcs of one upstream are joined, or a hairline would show between them.
    if (last?.[1] === start) last[1] = end;
    else spans[owner]?.push([start, end]);
    start = end;
  }
  return new Map(upstreams.map((name, owner) => [name, spans[owner]]));
}

/**
 * SVG path data. Each span goes in two halves, because one SVG arc cannot be a full circle.
 * @param {Span[]} spans
 * @param {number} radius
 */
function outline(spans, radius) {
  /** @param {number} position */
  const point = (position) => {
    const angle = (position / POSITIONS) * 2 * Math.PI;
    return `${(radius * Math.sin(angle)).toFixed(3)} ${(-radius * Math.cos(angle)).toFixed(3)}`;
  };
  const arcTo = `A${radius} ${radius} 0 0 1 `;
  return spans
    .map(([start, end]) => `M${point(start)}${arcTo}${point((start + end) / 2)}${arcTo}${point(end)}`)
    .join("");
}
