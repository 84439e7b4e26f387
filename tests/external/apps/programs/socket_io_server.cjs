// A Socket.IO server that tells its name. It compresses even a handshake, if the client accepts that.
const { createServer } = require("node:http");
const { Server } = require("socket.io");

const http = createServer();
new Server(http, { httpCompression: { threshold: 0 } }).on("connection", (socket) => {
  socket.on("name", (answer) => answer(process.env.NAME));
});
http.listen(Number(process.env.PORT), process.env.HOST);
