// A pool's recent ring changes, and the moves of its held keys.

import { KeyedList, fill, instantiate, part } from "./dom.js";
import { ago, percent, plural } from "./format.js";

/** @import { Pool } from "./api.js" */

const WHY = { gone: "which was gone", drain: "which was draining", conflict: "for a better record" };

export class ChangeList {
  #list;

  /** @param {HTMLElement} root */
  constructor(root) {
    this.#list = new KeyedList(part(root, "ol"), () => ({ element: instantiate("change") }));
  }

  /**
   * @param {Pool} pool
   * @param {number} now
   */
  update({ changes, moves }, now) {
    const rows = [
      ...changes.map((change) => ({ ...change, moved: `${percent(change.moved)} moved` })),
      ...moves.map(({ time, from, reason, keys }) => ({
        time,
        reason,
        detail: `Held keys left ${from}, ${WHY[reason]}`,
        moved: `${plural(keys, "key")} moved`,
      })),
    ].sort((a, b) => b.time - a.time);
    this.#list.update(rows, (change) => JSON.stringify(change), ({ element }, change) => {
      part(element, "time").title ||= new Date(change.time * 1000).toLocaleString();
      fill(element, {
        time: ago(change.time, now),
        ".reason": change.reason.replace("_", " ").replace("dns", "DNS"),
        ".detail": change.detail,
        ".moved": change.moved,
      });
    });
  }
}
