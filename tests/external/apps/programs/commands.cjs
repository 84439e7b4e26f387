// Answers each line of JSON on standard input, `[command, ...arguments]`, with one line of JSON.
const { createInterface } = require("node:readline");

// A library's own messages must not pass for an answer.
console.log = console.error;

/** @param {Record<string, (...parameters: any[]) => unknown>} commands */
async function serveCommands(commands) {
  for await (const line of createInterface({ input: process.stdin })) {
    const [command, ...parameters] = JSON.parse(line);
    const answer = await commands[command](...parameters);
    process.stdout.write(`${JSON.stringify(answer ?? null)}\n`);
  }
  process.exit();
}

/**
 * Uses a session once and says where it is, or throws if the session is lost.
 * @typedef {() => Promise<{key: string, server: string}>} UseSession
 */

/**
 * Serves the commands of sessions/clients.rs. A session that fails is counted, and begins anew.
 * @param {(address: string, number: number) => Promise<UseSession>} begin
 */
function serveSessions(begin) {
  /** @type {{address: string, failures: number, use: UseSession | null}[]} */
  const sessions = [];
  const report = () =>
    Promise.all(
      sessions.map(async (session, number) => {
        try {
          session.use ??= await begin(session.address, number);
          return { ...(await session.use()), failures: session.failures };
        } catch (error) {
          session.use = null;
          return { fault: String(error), failures: ++session.failures };
        }
      }),
    );
  serveCommands({
    open(address, count) {
      for (let n = 0; n < count; n++) sessions.push({ address, failures: 0, use: null });
    },
    // A report uses every session, so there is nothing more to do.
    work() {},
    report,
  });
}

module.exports = { serveCommands, serveSessions };
