// A tus server that keeps uploads in a directory of its own.
const { FileStore } = require("@tus/file-store");
const { Server } = require("@tus/server");

const server = new Server({ path: "/files", datastore: new FileStore({ directory: "uploads" }) });
server.listen({ host: process.env.HOST, port: Number(process.env.PORT) });
