import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Upload } from "tus-js-client";
import { startServer } from "../support/processes.ts";
import { Scratch, seededBytes } from "../support/scratch.ts";
import { stagedBytes } from "../support/tus.ts";

for (const parallelUploads of [1, 4]) {
  Deno.test(`tus-js-client resumes over a kill with ${parallelUploads} connections`, async () => {
    using scratch = new Scratch();
    await using server = await startServer(scratch);
    const content = Buffer.from(seededBytes(parallelUploads, 24 * 2 ** 20));
    const methods = [];
    let restarted;
    await new Promise((onSuccess, onError) =>
      new Upload(content, {
        endpoint: `${server.url}/tus/`,
        headers: { authorization: `Bearer ${server.token}` },
        metadata: { filename: "テスト.bin", dir: "inbox" },
        parallelUploads,
        chunkSize: 2 ** 20,
        retryDelays: Array(200).fill(100),
        onAfterResponse: (request) => void methods.push(request.getMethod()),
        onChunkComplete() {
          if (methods.length < 12) return;
          restarted ??= server.stop("SIGKILL").then(() => server.restart());
        },
        onSuccess,
        onError,
      }).start()
    ).finally(() => restarted);

    assert.ok(methods.includes("HEAD"), "it never had to resume");
    const creations = methods.filter((method) => method === "POST").length;
    assert.equal(creations, parallelUploads === 1 ? 1 : 5, "it started over");
    assert.ok(content.equals(await (await server.fetch("/download/inbox/テスト.bin")).bytes()));
    assert.equal(stagedBytes(server.data), 0);
  });
}
