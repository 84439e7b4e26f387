// The state of the process as a whole, and whether the page can still reach it.

import { poolCondition } from "./condition.js";
import { fill, part, setState, setText } from "./dom.js";
import { ago, count, duration, plural } from "./format.js";

/** @import { Status } from "./api.js" */

const PHASES = /** @type {const} */ ({
  starting: { tone: "changing", label: "Starting" },
  ready: { tone: "good", label: "Live" },
  stopping: { tone: "warning", label: "Stopping" },
});

const STORE = /** @type {const} */ ({
  up: { tone: "good", label: "Up" },
  down: { tone: "bad", label: "Down: keys are held in memory alone" },
});

/** @type {Date | undefined} */
let lastContact;

/** @param {Status} status */
export function showProcess(status) {
  lastContact = new Date();
  const reload = status.reloads.last;
  const reloadFailed = reload?.successful === false;
  const listeners = status.listeners.map(({ address, tls, connections }) => {
    return `${address} (${tls ? "TLS, " : ""}${plural(connections, "connection")})`;
  });
  fill(document, {
    ".version": status.version,
    ".uptime": duration(status.uptime_seconds),
    ".workers": count(status.workers),
    ".reload": reload ? `${reloadFailed ? "failed" : "succeeded"} ${ago(reload.time, status.time)}` : "none yet",
    ".listeners": listeners.join(", "),
    ".failed-reload pre": reload?.error ?? "",
  });
  setState(part(document, ".phase"), PHASES[status.state]);
  const storeIsDown = status.store?.up === false;
  setState(part(document, ".store"), storeIsDown ? STORE.down : STORE.up);
  part(document, ".store-fact").hidden = status.store === null;
  part(document, ".failed-reload").hidden = !reloadFailed;
  part(document, ".lost-contact").hidden = true;
  part(document, "main").hidden = false;

  const troubled = status.pools.filter((pool) => poolCondition(pool).tone !== "good");
  const troubles = troubled.map((pool) => `${pool.name}: ${poolCondition(pool).label}`);
  if (storeIsDown) troubles.push("Store down");
  if (reloadFailed) troubles.push("Reload failed");
  setTitle(troubles);
}

/** @param {string} cause */
export function showLostContact(cause) {
  const banner = part(document, ".lost-contact");
  const age = lastContact ? ` The figures shown are from ${lastContact.toLocaleString()}.` : "";
  setText(banner, `Lost contact with Ringway: ${cause}.${age} Still trying.`);
  banner.hidden = false;
  setState(part(document, ".phase"), { tone: "bad", label: "No contact" });
  setTitle(["No contact"]);
}

/**
 * A problem comes first in the title, so that a narrow background tab still shows it.
 * @param {string[]} troubles
 */
function setTitle(troubles) {
  setText(part(document, "title"), [...troubles, "Ringway"].join(" · "));
}
