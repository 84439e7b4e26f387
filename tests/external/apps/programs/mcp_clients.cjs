// MCP sessions: `mcp_clients.cjs streamable-http|sse`.
const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
const { SSEClientTransport } = require("@modelcontextprotocol/sdk/client/sse.js");
const { StreamableHTTPClientTransport } = require("@modelcontextprotocol/sdk/client/streamableHttp.js");
const { serveSessions } = require("./commands.cjs");

const PATIENCE = { timeout: 20_000 };

serveSessions(async (address) => {
  // The SSE transport keeps its session's id to itself, but posts to a URL that has it.
  let idInUrl = "";
  /** @type {typeof fetch} */
  const noteId = (url, options) => {
    idInUrl = String(url).split("=")[1] ?? idInUrl;
    return fetch(url, options);
  };
  const client = new Client({ name: "test", version: "1" });
  /** @param {unknown} error @returns {Promise<never>} */
  const close = (error) => client.close().then(() => Promise.reject(error));
  const transport =
    process.argv[2] === "sse"
      ? new SSEClientTransport(new URL(`http://${address}/sse`), { fetch: noteId })
      : new StreamableHTTPClientTransport(new URL(`http://${address}/mcp`));
  await client.connect(transport, PATIENCE).catch(close);
  const use = async () => {
    const result = await client.callTool({ name: "name" }, undefined, PATIENCE).catch(close);
    const [{ text }] = /** @type {{text: string}[]} */ (result.content);
    return { key: client.transport?.sessionId ?? idInUrl, server: text };
  };
  const end = async () => {
    if (transport instanceof StreamableHTTPClientTransport) await transport.terminateSession();
    await client.close();
  };
  return Object.assign(use, { end });
});
