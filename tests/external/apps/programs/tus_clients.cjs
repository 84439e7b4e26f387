// tus uploads. Each use resumes one, sends another chunk, and pauses it again.
const { Upload } = require("tus-js-client");
const { serveSessions } = require("./commands.cjs");

const CHUNK_BYTES = 1000;
const FILE = Buffer.alloc(10_000 * CHUNK_BYTES);

serveSessions(async (address) => {
  let server = "";
  let expected = 0;
  const upload = new Upload(FILE, {
    endpoint: `http://${address}/files`,
    chunkSize: CHUNK_BYTES,
    retryDelays: null,
    onAfterResponse: (_, response) => void (server = response.getHeader("x-upstream") ?? ""),
  });
  return async () => {
    const accepted = await new Promise((resolve, reject) => {
      upload.options.onError = reject;
      upload.options.onChunkComplete = (_, bytes) => void upload.abort().then(() => resolve(bytes));
      upload.start();
    });
    // The client silently starts over if the server does not know the upload.
    expected += CHUNK_BYTES;
    if (accepted !== expected) throw new Error(`the server has ${accepted} of ${expected} bytes`);
    return { key: upload.url?.split("/").pop() ?? "", server };
  };
});
