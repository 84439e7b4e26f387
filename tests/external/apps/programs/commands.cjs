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
 * Its `end`, if it has one, logs out.
 * @typedef {(() => Promise<{key: string, server: string}>) & {end?: () => Promise<void>}} UseSession
 */

/**
 * Serves the commands of sessions/clients.rs. A session that fails is counted, and begins anew.
 * @param {(address: string, number: number) => Promise<UseSession>} begin
 */
function serveSessions(begin) {
  /** @type {{address: string, failures: number, use: UseSession | null}[]} */
  let sessions = [];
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
    async leave(server) {
      const places = await report();
      const leaving = sessions.filter((_, n) => "server" in places[n] && places[n].server === server);
      sessions = sessions.filter((session) => !leaving.includes(session));
      await Promise.all(leaving.map((session) => session.use?.end?.()));
    },
    report,
  });
}

module.exports = { serveCommands, serveSessions };
