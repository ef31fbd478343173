import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { compare } from "../../../lib/client/backup/diff.ts";
import { openFolder } from "../../../lib/client/backup/folder.ts";
import { runPass } from "../../../lib/client/backup/pass.ts";
import { WHOLE_FOLDER } from "../../../lib/client/backup/planning.ts";
import { put } from "../../../lib/client/backup/put.ts";
import { type Codec, PLAIN_CODEC } from "../../../lib/client/content/codec.ts";
import { FileReader } from "../../../lib/client/content/read_file.ts";
import { Source } from "../../../lib/client/fs/source.ts";
import { Api } from "../../../lib/client/remote/api.ts";
import { Connection } from "../../../lib/client/remote/connection.ts";
import { findFile, get } from "../../../lib/client/restore/get.ts";
import { restore } from "../../../lib/client/restore/restore.ts";
import type { ChunkId } from "../../../lib/core/chunks.ts";
import type { TreePath } from "../../../lib/core/paths.ts";
import { serveInProcess, TOKEN } from "../../server/in_process.ts";
import { Scratch, seededBytes } from "../../support/scratch.ts";
import { describeTree } from "../../support/trees.ts";

const { signal } = new AbortController();
const inverted = (bytes: Uint8Array) => bytes.map((byte) => ~byte);
const idOf = (stored: Uint8Array) => hash("sha256", stored) as ChunkId;
const reversed = (path: TreePath) =>
  path.replace(/(?<=\/)[^/]+/g, (name) => [...name].reverse().join("")) as TreePath;

/** Inverts every bit, and spells each name below the top one backwards. */
const MIRROR: Codec = {
  encode: (plain) => ({ id: idOf(inverted(plain)), bytes: inverted(plain) }),
  decode: (stored, id) => idOf(stored) === id ? inverted(stored) : undefined,
  matches: (plain, id) => idOf(inverted(plain)) === id,
  encodePath: reversed,
  decodePath: reversed,
};

Deno.test("with another codec, the server holds other names and bytes, and all comes back", async () => {
  using scratch = new Scratch();
  await using server = await serveInProcess();
  const connection = new Connection(() => ({ url: server.url, token: TOKEN }), signal);
  const progress = { expect() {}, advance() {}, log: assert.fail, [Symbol.dispose]() {} };
  const context = {
    api: new Api(connection, MIRROR),
    codec: MIRROR,
    reporter: { log: assert.fail, startProgress: () => progress },
    signal,
    stateDirectory: scratch.path("state"),
  };
  scratch.write("in/docs/note", Uint8Array.of(0x0F));
  scratch.write("in/large", seededBytes(1, 3_000_000));
  const remote = "top" as TreePath;
  using folder = openFolder(context, scratch.path("in"), { as: remote, exclude: [] });
  assert.equal((await runPass(folder, { paths: WHOLE_FOLDER })).files, 2);

  const headers = { authorization: `Bearer ${TOKEN}` };
  const stored = await fetch(`${server.url}/download/top/scod/eton`, { headers });
  assert.deepEqual(await stored.bytes(), Uint8Array.of(0xF0));

  const request = { remote, target: scratch.path("out") };
  assert.equal((await restore(context, request, progress)).files, 2);
  assert.deepEqual(describeTree(scratch.path("out")), describeTree(scratch.path("in")));
  assert.equal((await restore(context, request, progress)).unchanged, 2);
  const onDifference = (path: string) => assert.fail(path);
  await compare({ ...context, source: folder.source, remote, exclude: [], onDifference });

  await put(scratch.path("in/large"), { ...context, remote: "up/load", connections: 2 });
  const findAgain = () => findFile(context.api, "up/load" as TreePath, {});
  const options = { ...context, progress, connections: 2, findAgain };
  await get(await findAgain(), scratch.path("got"), options);
  assert.deepEqual(
    Deno.readFileSync(scratch.path("got")),
    new Uint8Array(seededBytes(1, 3_000_000)),
  );
});

Deno.test("reading a file takes and gives only what can be sent to a worker", async () => {
  using scratch = new Scratch();
  scratch.write("file", "text");
  scratch.mkdir("directory");
  const reader = new FileReader(new Source(scratch.path()), PLAIN_CODEC, signal);
  const jobs = {
    read: { path: "file" },
    skipped: { path: "file", metadataOnly: true },
    "too-large": { path: "file", maxSize: 3 },
    unreadable: { path: "directory" },
    gone: { path: "nothing" },
  };
  for (const [outcome, job] of Object.entries(jobs)) {
    const result = await reader.read(job);
    assert.equal(result.outcome, outcome);
    assert.deepEqual(structuredClone(result), result);
  }
});
