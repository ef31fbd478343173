import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { assertServes, digest } from "../e2e/stored.ts";
import { startServer } from "../support/processes.ts";
import { Scratch, seededBytes } from "../support/scratch.ts";
import { MiB, run } from "./outside.ts";

/** A curl that is not told to go on gives up before it would send the body unasked. */
const EXPECT = ["-H", "Expect: 100-continue", "--expect100-timeout", "60", "--max-time", "30"];
const CHUNKED = ["-H", "Transfer-Encoding: chunked"];
/**
 * `Deno.serve` says "100 Continue" before any handler runs, so a refused body is begun. This is far
 * more than the sockets' buffers take until the refusal arrives.
 */
const REFUSED_BYTES = 64 * MiB;

Deno.test("uploading with curl", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);

  /** Makes the requests in one run of curl. */
  async function curl(...requests: string[][]) {
    const report = ["-sS", "-o", "answer", "-w", "%{http_code} %{size_upload} %{num_connects}\\n"];
    const args = requests.flatMap((request) => ["--next", ...report, ...request]).slice(1);
    return (await run(scratch, "curl", ...args)).trim().split("\n").map((line) => {
      const [status, sent, connections] = line.split(" ").map(Number);
      return { status, sent, connections };
    });
  }

  /** For each route: how curl sends these bytes, and a check that the server has them. */
  const doors = {
    "/upload": (name: string, bytes: Uint8Array) => ({
      body: ["-F", `file=@${scratch.write(name, bytes)}`],
      assertStored: () => assertServes(server, name, bytes),
    }),
    "/api/v1/chunks": (name: string, bytes: Uint8Array) => {
      const header = Buffer.from(digest(bytes) + bytes.length.toString(16).padStart(8, "0"), "hex");
      const batch = scratch.write(name, Buffer.concat([header, bytes]));
      return {
        body: ["-H", "Content-Type: application/octet-stream", "--data-binary", `@${batch}`],
        async assertStored() {
          const answer = await server.fetch("/api/v1/chunks/missing", {
            method: "POST",
            headers: { "Content-Type": "application/json" },
            body: JSON.stringify({ chunks: [digest(bytes)] }),
          });
          assert.deepEqual(await answer.json(), { missing: [] });
        },
      };
    },
  };

  let count = 0;
  for (const [route, door] of Object.entries(doors)) {
    const prepare = (flags: string[], { token = server.token, size = 2 * MiB } = {}) => {
      const { body, assertStored } = door(`file-${++count}`, seededBytes(count, size));
      return { args: ["-u", `:${token}`, ...flags, ...body, server.url + route], assertStored };
    };

    await t.step(`${route} takes awaited and chunked bodies, all on one connection`, async () => {
      const uploads = [EXPECT, CHUNKED, [...EXPECT, ...CHUNKED], ["-H", "Expect:"]]
        .map((flags) => prepare(flags));
      const answers = await curl(...uploads.map(({ args }) => args));
      assert.deepEqual(
        answers.map(({ status, connections }) => [status, connections]),
        [[200, 1], [200, 0], [200, 0], [200, 0]],
      );
      for (const { assertStored } of uploads) await assertStored();
    });

    await t.step(`${route} stops a body with a wrong token early, and takes the next`, async () => {
      const next = prepare(EXPECT);
      const wrong = prepare(EXPECT, { token: "wrong", size: REFUSED_BYTES });
      const [refused, taken] = await curl(wrong.args, next.args);
      assert.deepEqual([refused.status, taken.status], [401, 200]);
      assert.ok(refused.sent < REFUSED_BYTES / 2, `curl sent ${refused.sent} bytes.`);
      await next.assertStored();
    });

    if (route === "/upload") continue;
    await t.step(`${route} stops a batch that is too large early, and says why`, async () => {
      const [{ status, sent }] = await curl(prepare(EXPECT, { size: REFUSED_BYTES }).args);
      const { code } = JSON.parse(Deno.readTextFileSync(scratch.path("answer")));
      assert.deepEqual([status, code], [413, "too-large"]);
      assert.ok(sent < REFUSED_BYTES / 2, `curl sent ${sent} bytes.`);
    });
  }
});
