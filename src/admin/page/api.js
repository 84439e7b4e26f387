// The admin listener's JSON. Times are seconds since 1970 on the server's clock.

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {"starting" | "ready" | "stopping"} state
 * @property {number} time
 * @property {number} uptime_seconds
 * @property {number} workers
 * @property {{ last: { successful: boolean, time: number, error: string | null } | null }} reloads
 * @property {{ address: string, tls: boolean, connections: number }[]} listeners
 * @property {{ up: boolean } | null} store
 * @property {Pool[]} pools
 */

/**
 * @typedef {object} Pool
 * @property {string} name
 * @property {string} key
 * @property {"hash" | "round_robin" | "least_load"} balance
 * @property {"follow" | "close" | "hold"} on_move
 * @property {number} streams_off_owner
 * @property {number | null} top_key_share Of recent requests, if one key has most of them.
 * @property {string} placement
 * @property {number} points
 * @property {number} fingerprint
 * @property {Upstream[]} upstreams
 * @property {Change[]} changes The newest first.
 * @property {Move[]} moves Of held keys, the newest first.
 */

/**
 * @typedef {object} Upstream
 * @property {string} name
 * @property {string} address
 * @property {number} weight
 * @property {boolean} healthy
 * @property {{ time: number, cause: string } | null} last_failure
 * @property {boolean} drain
 * @property {boolean} backup
 * @property {boolean} quiet
 * @property {number | null} idle_seconds Null if it has never had a request.
 * @property {number | null} slow_start The fraction of its points that it has reached.
 * @property {number} key_share
 * @property {number} target_share
 * @property {number} held_keys
 * @property {number | null} in_doubt_for In seconds.
 * @property {number | null} moves_in In seconds. Null while another replica may reach it.
 * @property {number} in_flight
 * @property {number} requests
 * @property {number} errors
 */

/** @typedef {{ time: number, reason: string, detail: string, moved: number }} Change */
/** @typedef {{ time: number, from: string, reason: "gone" | "drain" | "conflict", keys: number }} Move */

/**
 * @typedef {object} Ring
 * @property {number} fingerprint
 * @property {string[]} upstreams
 * @property {boolean} sampled
 * @property {[end: number, upstream: number][]} arcs Clockwise.
 */

/** @typedef {{ upstream: string | null, held: boolean, fallbacks: string[], position: number | null }} Place */

const TIMEOUT_MS = 4000;

/** @returns {Promise<Status>} */
export const fetchStatus = () => get("status", {});

/** @type {(pool: string) => Promise<Ring>} */
export const fetchRing = (pool) => get("ring", { pool });

/** @type {(pool: string, key: string) => Promise<Place>} */
export const fetchPlace = (pool, key) => get("locate", { pool, key });

/**
 * Why a fetch failed, in a few words.
 * @param {unknown} error
 */
export function causeOf(error) {
  if (error instanceof DOMException) return `no answer within ${TIMEOUT_MS / 1000} s`;
  if (error instanceof SyntaxError) return "the answer is not JSON";
  return error instanceof Refusal ? error.message : "the connection failed";
}

class Refusal extends Error {}

/**
 * @template T
 * @param {string} path
 * @param {Record<string, string>} query
 * @returns {Promise<T>}
 */
async function get(path, query) {
  // Relative, so that the page works under a prefix. A user name in the page's URL is left out,
  // because `fetch` refuses those.
  const url = new URL(`api/${path}`, location.origin + location.pathname);
  url.search = new URLSearchParams(query).toString();
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Refusal(`the answer was HTTP ${response.status}`);
  return response.json();
}
