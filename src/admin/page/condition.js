// How an upstream or a pool is doing, in words.

import { ago, count, duration, plural } from "./format.js";

/** @import { Pool, Upstream } from "./api.js" */
/** @import { Tone } from "./dom.js" */

/** @type {Tone[]} */
const WORST_FIRST = ["bad", "warning", "changing", "idle", "good"];

/**
 * `urgency` is lowest for what needs attention most.
 * @param {Upstream} upstream
 * @param {number} recentErrors
 * @param {number} now
 */
export function upstreamCondition(upstream, recentErrors, now) {
  const [tone, label] = stateOf(upstream, recentErrors);
  const failure = upstream.last_failure;
  const notes = [
    doubtNote(upstream),
    upstream.drain && drainNote(upstream),
    upstream.held_keys > 0 && `Holds ${plural(upstream.held_keys, "key")}`,
    recentErrors > 0 && plural(recentErrors, "recent error"),
    failure && `Last failure ${ago(failure.time, now)}: ${failure.cause}`,
  ];
  return { tone, label, note: notes.filter(Boolean).join(" · "), urgency: WORST_FIRST.indexOf(tone) };
}

/** @param {Upstream} upstream */
function doubtNote({ in_doubt_for, moves_in }) {
  if (in_doubt_for === null) return "";
  const outlook =
    moves_in === null ? "stay while another replica may reach it" : `move in ${duration(moves_in)}`;
  return `In doubt for ${duration(in_doubt_for)}: its sessions ${outlook}`;
}

/** @param {Upstream} upstream */
function drainNote({ quiet, idle_seconds }) {
  if (!quiet) return "Still in use";
  return `Quiet: no requests ${idle_seconds === null ? "so far" : `for ${duration(idle_seconds)}`}`;
}

/** @type {(upstream: Upstream, recentErrors: number) => [Tone, string]} */
function stateOf(upstream, recentErrors) {
  if (upstream.in_doubt_for !== null) return ["bad", "In doubt"];
  if (isDown(upstream)) return upstream.drain ? ["idle", "Down, drained"] : ["bad", "Down"];
  if (!upstream.healthy) return ["changing", "Checking"];
  if (upstream.drain) return upstream.quiet ? ["idle", "Drained"] : ["changing", "Draining"];
  if (upstream.slow_start !== null) {
    return ["changing", `Slow start ${Math.round(upstream.slow_start * 100)}%`];
  }
  if (recentErrors > 0) return ["warning", "Up, errors"];
  if (upstream.backup && upstream.key_share === 0) return ["idle", "Up, backup"];
  return upstream.weight === 0 ? ["idle", "Up, no keys"] : ["good", "Up"];
}

/**
 * An upstream that awaits its first check is not healthy, but it is not down.
 * @param {Upstream} upstream
 */
function isDown({ healthy, last_failure }) {
  return !healthy && last_failure !== null;
}

/**
 * @param {Pool} pool
 * @returns {{ tone: Tone, label: string }}
 */
export function poolCondition({ upstreams, points, streams_off_owner }) {
  const all = count(upstreams.length);
  const down = upstreams.filter(isDown).length;
  const up = upstreams.filter(({ healthy }) => healthy).length;
  if (upstreams.length === 0) return { tone: "bad", label: "Not serving: no upstreams" };
  if (down === upstreams.length) return { tone: "bad", label: `Not serving: ${all} of ${all} down` };
  if (points === 0) return { tone: "bad", label: "Not serving: the ring is empty" };
  if (down > 0) return { tone: "warning", label: `${count(down)} of ${all} down` };
  if (streams_off_owner > 0) {
    return { tone: "warning", label: `${plural(streams_off_owner, "stream")} away from the key's owner` };
  }
  return { tone: "good", label: `${count(up)} of ${all} up` };
}
