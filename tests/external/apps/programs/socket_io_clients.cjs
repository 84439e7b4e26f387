// Socket.IO clients: `socket_io_clients.cjs [gzip]`. By default one polls and then upgrades, after
// which it sends no request that could go astray. So for every four of those, one more keeps polling.
const { Fetch, NodeWebSocket, NodeXHR } = require("engine.io-client");
const { io } = require("socket.io-client");
const { serveCommands } = require("./commands.cjs");

// Of the two ways to poll, only fetch accepts compressed responses, as a browser does.
const Polling = process.argv[2] === "gzip" ? Fetch : NodeXHR;
const plainFetch = fetch;
/** @type {typeof fetch} */
const checkedFetch = async (url, options) => {
  const response = await plainFetch(url, options);
  const isHandshake = !String(url).includes("sid=");
  if (isHandshake && response.headers.get("content-encoding") !== "gzip") {
    throw new Error("the handshake is not compressed");
  }
  return response;
};
globalThis.fetch = checkedFetch;

class Session {
  failures = 0;

  /** @param {string} address @param {boolean} upgrades */
  constructor(address, upgrades) {
    this.upgrades = upgrades;
    const transports = upgrades ? [Polling, NodeWebSocket] : [Polling];
    this.socket = io(`http://${address}`, { forceNew: true, transports });
    this.socket.on("connect_error", () => this.failures++);
    this.socket.on("disconnect", () => this.failures++);
    // Keeps requests under way during the changes.
    if (!upgrades) setInterval(() => this.socket.connected && this.ask().catch(() => {}), 2000);
  }

  ask() {
    return this.socket.timeout(10_000).emitWithAck("name");
  }

  async locate() {
    if (!this.socket.connected) throw new Error("not connected");
    const { id, transport } = this.socket.io.engine;
    if (this.upgrades && transport.name !== "websocket") throw new Error("not upgraded");
    return { key: id, server: await this.ask() };
  }

  async report() {
    const place = await this.locate().catch((error) => ({ fault: error.message }));
    return { ...place, failures: this.failures, on_websocket: this.upgrades };
  }
}

/** @type {Session[]} */
let sessions = [];
const report = () => Promise.all(sessions.map((session) => session.report()));

serveCommands({
  open(address, count) {
    for (let n = 0; n < count; n++) {
      sessions.push(new Session(address, true));
      if (n % 4 === 0) sessions.push(new Session(address, false));
    }
  },
  work: report,
  async leave(server) {
    const servers = await Promise.all(sessions.map((session) => session.ask()));
    const leaving = sessions.filter((_, n) => servers[n] === server);
    sessions = sessions.filter((session) => !leaving.includes(session));
    for (const { socket } of leaving) socket.disconnect();
  },
  report,
});
