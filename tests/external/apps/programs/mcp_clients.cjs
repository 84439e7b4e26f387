// MCP sessions over Streamable HTTP. One whose call fails starts anew, as a host application would.
const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
const { StreamableHTTPClientTransport } = require("@modelcontextprotocol/sdk/client/streamableHttp.js");
const { serveCommands } = require("./commands.cjs");

const PATIENCE = { timeout: 20_000 };

class Session {
  client = null;
  failures = 0;

  constructor(address) {
    this.url = new URL(`http://${address}/mcp`);
  }

  async locate() {
    if (!this.client) {
      this.client = new Client({ name: "test", version: "1" });
      await this.client.connect(new StreamableHTTPClientTransport(this.url), PATIENCE);
    }
    const result = await this.client.callTool({ name: "name" }, undefined, PATIENCE);
    return { key: this.client.transport.sessionId, server: result.content[0].text };
  }

  async report() {
    const place = await this.locate().catch(async (error) => {
      this.failures++;
      await this.client.close();
      this.client = null;
      return { fault: error.message };
    });
    return { ...place, failures: this.failures, on_websocket: false };
  }
}

const sessions = [];
const report = () => Promise.all(sessions.map((session) => session.report()));

serveCommands({
  open(address, count) {
    for (let n = 0; n < count; n++) sessions.push(new Session(address));
  },
  work: report,
  report,
});
