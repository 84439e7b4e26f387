// Answers each line of JSON on standard input, `[command, ...arguments]`, with one line of JSON.
const { createInterface } = require("node:readline");

// A library's own messages must not pass for an answer.
console.log = console.error;

exports.serveCommands = async (commands) => {
  for await (const line of createInterface({ input: process.stdin })) {
    const [command, ...parameters] = JSON.parse(line);
    const answer = await commands[command](...parameters);
    process.stdout.write(`${JSON.stringify(answer ?? null)}\n`);
  }
  process.exit();
};
