// A pool's table of upstreams, with problems at the top.

import { upstreamCondition } from "./condition.js";
import { KeyedList, fill, instantiate, part, setText } from "./dom.js";
import { count, duration, percent } from "./format.js";
import { paint } from "./ring.js";
import { Traffic } from "./traffic.js";

/** @import { Status, Upstream } from "./api.js" */

/** A table with at most this many upstreams keeps its order and has no filter. */
const FEW = 8;

export class UpstreamTable {
  #root;
  #filter;
  #rows;
  #onChoice;
  #traffic = new Traffic();
  /** @type {string | undefined} The upstream under the pointer. */
  #pointed;

  /**
   * @param {HTMLElement} root
   * @param {(names: Set<string> | undefined) => void} onChoice Gets those pointed at or filtered for.
   */
  constructor(root, onChoice) {
    this.#root = root;
    this.#onChoice = onChoice;
    this.#filter = /** @type {HTMLInputElement} */ (part(root, ".filter"));
    this.#filter.addEventListener("input", () => this.#choose());
    this.#rows = new KeyedList(part(root, "table"), (name) => {
      const element = instantiate("upstream");
      element.addEventListener("mouseenter", () => this.#point(name));
      element.addEventListener("mouseleave", () => this.#point(undefined));
      return { element, searched: "" };
    });
  }

  /**
   * @param {Upstream[]} upstreams
   * @param {Status} status
   */
  update(upstreams, status) {
    const traffic = this.#traffic;
    traffic.record(upstreams, status);
    const rows = upstreams.map((upstream, index) => {
      const { requests, errors } = traffic.of(upstream.name);
      const requestShare = traffic.requests > 0 ? requests / traffic.requests : undefined;
      return { ...upstream, ...upstreamCondition(upstream, errors, status.time), index, requestShare };
    });
    const many = rows.length > FEW;
    if (many) rows.sort((a, b) => a.urgency - b.urgency);
    this.#filter.hidden = !many && this.#filter.value === "";
    // Twice the largest target fills a bar, so the scale holds still while the traffic varies.
    const fullBar = Math.min(1, 2 * rows.reduce((most, row) => Math.max(most, row.target_share), 0)) || 1;

    this.#rows.update(rows, ({ name }) => name, (view, row) => {
      const { element } = view;
      view.searched = `${row.name} ${row.address} ${row.label}`.toLowerCase();
      element.dataset.tone = row.tone;
      paint(element, row.index);
      element.style.setProperty("--target", String(row.target_share / fullBar));
      part(element, ".keys").style.setProperty("--share", String(row.key_share / fullBar));
      part(element, ".requests").style.setProperty("--share", String((row.requestShare ?? 0) / fullBar));
      part(element, ".note").hidden = row.note === "";
      fill(element, {
        ".name": row.name,
        ".address": row.address === row.name ? "" : row.address,
        ".state": row.label,
        ".weight": count(row.weight),
        ".target": percent(row.target_share),
        ".keys span": percent(row.key_share),
        ".requests span": row.requestShare === undefined ? "–" : percent(row.requestShare),
        ".in-flight": count(row.in_flight),
        ".errors": count(row.errors),
        ".note td": row.note,
      });
    });
    setText(part(this.#root, ".traffic"), describe(traffic));
    this.#choose();
  }

  /** @param {string | undefined} name */
  #point(name) {
    this.#pointed = name;
    this.#choose();
  }

  #choose() {
    const words = this.#filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    const views = this.#rows.views;
    /** @type {Set<string>} */
    const matches = new Set();
    for (const [name, { element, searched }] of views) {
      const match = words.every((word) => searched.includes(word));
      element.toggleAttribute("hidden", !match);
      if (match) matches.add(name);
    }
    const filtered = words.length > 0;
    const all = count(views.size);
    const unfiltered = views.size > FEW ? `${all} upstreams, problems first` : "";
    setText(part(this.#root, ".shown"), filtered ? `${count(matches.size)} of ${all} match` : unfiltered);
    if (this.#pointed && matches.has(this.#pointed)) this.#onChoice(new Set([this.#pointed]));
    else this.#onChoice(filtered ? matches : undefined);
  }
}

/** @param {Traffic} traffic */
function describe({ requests, seconds }) {
  if (seconds <= 0) return "Counting requests…";
  const period = `the last ${duration(Math.max(1, Math.round(seconds)))}`;
  if (requests === 0) return `No requests in ${period}`;
  const rate = requests / seconds;
  return `${rate < 10 ? rate.toPrecision(2) : count(Math.round(rate))} requests a second over ${period}`;
}
