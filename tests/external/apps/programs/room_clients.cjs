// Rooms of Yjs clients, which all edit their room's document: `room_clients.cjs y-websocket|hocuspocus`.
const { HocuspocusProvider, HocuspocusProviderWebsocket } = require("@hocuspocus/provider");
const { WebSocket } = require("ws");
const { WebsocketProvider } = require("y-websocket");
const Y = require("yjs");
const { serveCommands } = require("./commands.cjs");

// Every provider listens for the process's exit.
process.setMaxListeners(0);
const isHocuspocus = process.argv[2] === "hocuspocus";

class Member {
  doc = new Y.Doc();
  server = "";
  hasLeft = false;

  /** @param {Room} room */
  constructor(room) {
    const member = this;
    class Socket extends WebSocket {
      /** @param {string} url */
      constructor(url) {
        super(url);
        this.on("upgrade", (response) => (member.server = String(response.headers["x-upstream"])));
        this.on("close", () => member.hasLeft || room.failures++);
      }
    }
    const { address, name } = room;
    const WebSocketPolyfill = /** @type {any} */ (Socket);
    if (isHocuspocus) {
      const url = `ws://${address}/?document=${encodeURIComponent(name)}`;
      this.socket = new HocuspocusProviderWebsocket({ url, WebSocketPolyfill });
      this.provider = new HocuspocusProvider({ websocketProvider: this.socket, name, document: this.doc });
      this.provider.attach();
    } else {
      // Without disableBc, clients in one process would reach each other without a server.
      const options = { WebSocketPolyfill, disableBc: true };
      this.provider = new WebsocketProvider(`ws://${address}`, name, this.doc, options);
    }
  }

  leave() {
    this.hasLeft = true;
    this.provider.destroy();
    this.socket?.destroy();
    this.doc.destroy();
  }
}

class Room {
  edits = 0;
  failures = 0;

  /** @param {string} address @param {string} name */
  constructor(address, name) {
    this.address = address;
    this.name = name;
    this.members = [new Member(this), new Member(this)];
    this.edit();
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
    const key = isHocuspocus ? name : `/${name}`;
    return { key, server: members[0].server, failures, on_websocket: true, fault: this.fault() };
  }
}

/** @type {Room[]} */
let rooms = [];
let opened = 0;

serveCommands({
  open(address, count) {
    // A slash is escaped in Hocuspocus's URL, so that the key has to be decoded.
    const prefix = isHocuspocus ? "team/" : "room-";
    for (let n = 0; n < count; n++) rooms.push(new Room(address, prefix + opened++));
  },
  // A room splits only when somebody joins it after its key has moved.
  work() {
    for (const room of rooms) {
      room.members.pop()?.leave();
      room.members.push(new Member(room));
      room.edit();
    }
  },
  leave(server) {
    const leaving = rooms.filter((room) => room.members[0].server === server);
    rooms = rooms.filter((room) => !leaving.includes(room));
    for (const member of leaving.flatMap((room) => room.members)) member.leave();
  },
  report: () => rooms.map((room) => room.report()),
});
