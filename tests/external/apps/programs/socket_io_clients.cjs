// Socket.IO clients. By default one polls and then upgrades, after which it sends no request that
// could go astray. So for every four of those there is one more that keeps polling.
const { io } = require("socket.io-client");
const { serveCommands } = require("./commands.cjs");

class Session {
  failures = 0;

  constructor(address, upgrades) {
    this.upgrades = upgrades;
    const options = upgrades ? {} : { transports: ["polling"] };
    this.socket = io(`http://${address}`, { forceNew: true, ...options });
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

const sessions = [];
const report = () => Promise.all(sessions.map((session) => session.report()));

serveCommands({
  open(address, count) {
    for (let n = 0; n < count; n++) {
      sessions.push(new Session(address, true));
      if (n % 4 === 0) sessions.push(new Session(address, false));
    }
  },
  work: report,
  report,
});
