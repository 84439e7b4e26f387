// An MCP server over SSE from the TypeScript SDK, with one tool that tells the server's name.
const { createServer } = require("node:http");
const { McpServer } = require("@modelcontextprotocol/sdk/server/mcp.js");
const { SSEServerTransport } = require("@modelcontextprotocol/sdk/server/sse.js");

/** @type {Map<string | undefined, SSEServerTransport>} */
const transports = new Map();

createServer(async (request, response) => {
  if (request.url === "/sse") {
    const server = new McpServer({ name: "test", version: "1" });
    const text = String(process.env.NAME);
    server.registerTool("name", {}, () => ({ content: [{ type: "text", text }] }));
    const transport = new SSEServerTransport("/messages", response);
    transports.set(transport.sessionId, transport);
    return server.connect(transport);
  }
  const transport = transports.get(request.url?.split("sessionId=")[1]);
  return transport ? transport.handlePostMessage(request, response) : response.writeHead(404).end();
}).listen(Number(process.env.PORT), process.env.HOST);
