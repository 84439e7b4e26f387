// A Hocuspocus server that keeps its documents in memory.
const { Server } = require("@hocuspocus/server");

new Server({ address: process.env.HOST, port: Number(process.env.PORT), quiet: true }).listen();
