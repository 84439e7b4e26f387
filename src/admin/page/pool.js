// One pool's card.

import { ChangeList } from "./changes.js";
import { poolCondition } from "./condition.js";
import { fill, instantiate, part, setState } from "./dom.js";
import { count, percent } from "./format.js";
import { Locator } from "./locate.js";
import { RingFigure } from "./ring.js";
import { UpstreamTable } from "./upstreams.js";

/** @import { Pool, Status } from "./api.js" */

/** Puts `app-2` before `app-10`. */
const NATURAL = new Intl.Collator("en", { numeric: true });

/** @param {string} name */
export const anchorOf = (name) => `pool-${encodeURIComponent(name)}`;

export class PoolCard {
  element = instantiate("pool");
  #ring = new RingFigure(part(this.element, ".ring"));
  #table = new UpstreamTable(part(this.element, ".upstreams"), (names) => this.#ring.highlight(names));
  #changes = new ChangeList(part(this.element, ".changes"));
  #locator;

  /** @param {string} name */
  constructor(name) {
    this.element.id = anchorOf(name);
    const form = part(this.element, ".locate");
    this.#locator = new Locator(form, name, (place) => this.#ring.mark(place?.position ?? null));
  }

  /**
   * @param {Pool} pool
   * @param {Status} status
   */
  update(pool, status) {
    pool.upstreams.sort((a, b) => NATURAL.compare(a.name, b.name));
    const hashes = pool.balance === "hash";
    for (const name of [".ring", ".locate"]) part(this.element, name).hidden = !hashes;
    part(this.element, ".skew").hidden = pool.top_key_share === null || pool.upstreams.length < 2;
    fill(this.element, {
      h2: pool.name,
      ".key-source": pool.key,
      ".placement": hashes ? pool.placement : pool.balance,
      ".skew": `One key has ${percent(pool.top_key_share ?? 0)} of recent requests`,
      ".on-move": pool.on_move,
      ".off-owner": count(pool.streams_off_owner),
      ".points": count(pool.points),
      ".fingerprint": String(pool.fingerprint),
    });
    setState(part(this.element, ".summary"), poolCondition(pool));
    this.#table.update(pool.upstreams, status);
    this.#changes.update(pool, status.time);
    this.#locator.update(pool);
    void this.#ring.update(pool);
  }
}
