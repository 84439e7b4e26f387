// Recent requests and errors, from the differences between a pool's counters.

/** @import { Status, Upstream } from "./api.js" */
/** @typedef {{ requests: number, errors: number }} Counts */

const WINDOW_SECONDS = 30;
/** Uptime comes in whole seconds, so the start time computed from it varies a little. */
const START_TOLERANCE_SECONDS = 1.5;

export class Traffic {
  /** The length of the window so far. It is 0 until there are two readings. */
  seconds = 0;
  /** All upstreams' requests in the window. */
  requests = 0;
  /** @type {Map<string, Counts>} */
  #recent = new Map();
  /** @type {{ since: number, gains: Map<string, Counts> }[]} */
  #steps = [];
  /** @type {{ time: number, start: number, totals: Map<string, Counts> } | undefined} */
  #last;

  /**
   * @param {Upstream[]} upstreams
   * @param {Status} status
   */
  record(upstreams, { time, uptime_seconds }) {
    const [last, start] = [this.#last, time - uptime_seconds];
    if (last && Math.abs(start - last.start) < START_TOLERANCE_SECONDS) {
      const gains = new Map(upstreams.map((now) => [now.name, gain(last.totals.get(now.name), now)]));
      this.#steps.push({ since: last.time, gains });
    } else {
      this.#steps = [];
    }
    this.#last = { time, start, totals: new Map(upstreams.map((now) => [now.name, now])) };
    this.#steps = this.#steps.filter(({ since }) => time - since <= WINDOW_SECONDS + 0.5);

    this.seconds = time - (this.#steps[0]?.since ?? time);
    this.#recent = new Map(upstreams.map(({ name }) => {
      return [name, sum(this.#steps.map(({ gains }) => gains.get(name) ?? NONE))];
    }));
    this.requests = sum([...this.#recent.values()]).requests;
  }

  /** @param {string} name */
  of(name) {
    return this.#recent.get(name) ?? NONE;
  }
}

/** @type {Counts} */
const NONE = { requests: 0, errors: 0 };

/** @param {Counts[]} all */
function sum(all) {
  return all.reduce((a, b) => ({ requests: a.requests + b.requests, errors: a.errors + b.errors }), NONE);
}

/**
 * A new name, or a counter that went down, has counted from zero since the last reading.
 * @param {Counts | undefined} before
 * @param {Counts} now
 * @returns {Counts}
 */
function gain(before, now) {
  const from = before && before.requests <= now.requests && before.errors <= now.errors ? before : NONE;
  return { requests: now.requests - from.requests, errors: now.errors - from.errors };
}
