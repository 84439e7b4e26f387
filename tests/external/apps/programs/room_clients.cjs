// Rooms of y-websocket clients, each of which edits the room's document.
const { WebSocket } = require("ws");
const { WebsocketProvider } = require("y-websocket");
const Y = require("yjs");
const { serveCommands } = require("./commands.cjs");

// Every provider listens for the process's exit.
process.setMaxListeners(0);

class Room {
  members = [];
  edits = 0;
  failures = 0;
  countFailure = () => this.failures++;

  constructor(address, name) {
    this.address = address;
    this.name = name;
    this.enter();
    this.enter();
  }

  enter() {
    const member = { doc: new Y.Doc(), server: null };
    class Socket extends WebSocket {
      constructor(...parameters) {
        super(...parameters);
        this.on("upgrade", (response) => (member.server = response.headers["x-upstream"]));
      }
    }
    member.provider = new WebsocketProvider(`ws://${this.address}`, this.name, member.doc, {
      WebSocketPolyfill: Socket,
      // Clients in one process would otherwise reach each other without a server.
      disableBc: true,
    });
    member.provider.on("connection-close", this.countFailure);
    this.members.push(member);
  }

  leave() {
    const { provider, doc } = this.members.pop();
    provider.off("connection-close", this.countFailure);
    provider.destroy();
    doc.destroy();
  }

  edit() {
    for (const { doc } of this.members) doc.getText().insert(0, `${this.edits++} `);
  }

  fault() {
    if (!this.members.every(({ provider }) => provider.synced)) return "not connected";
    const servers = new Set(this.members.map(({ server }) => server));
    if (servers.size > 1) return `split over ${[...servers].join(" and ")}`;
    const texts = new Set(this.members.map(({ doc }) => doc.getText().toString()));
    const whole = texts.size === 1 && [...texts][0].split(" ").length === this.edits + 1;
    return whole ? null : "the documents differ";
  }

  report() {
    const { name, members, failures } = this;
    const server = members[0].server ?? "";
    return { key: `/${name}`, server, failures, on_websocket: true, fault: this.fault() };
  }
}

const rooms = [];

serveCommands({
  open(address, count) {
    for (let n = 0; n < count; n++) {
      const room = new Room(address, `room-${rooms.length}`);
      room.edit();
      rooms.push(room);
    }
  },
  // It is the latecomer who splits a room.
  work() {
    for (const room of rooms) {
      room.leave();
      room.enter();
      room.edit();
    }
  },
  report: () => rooms.map((room) => room.report()),
});
