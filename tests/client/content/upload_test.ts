import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { setImmediate } from "node:timers/promises";
import { PLAIN_CODEC } from "../../../lib/client/content/codec.ts";
import { type ChunkSink, FileReader } from "../../../lib/client/content/read_file.ts";
import { PendingContent, type UploadApi, Uploader } from "../../../lib/client/content/upload.ts";
import { Source } from "../../../lib/client/fs/source.ts";
import { parseBatch } from "../../../lib/core/batch.ts";
import type { TreePath } from "../../../lib/core/paths.ts";

const signal = new AbortController().signal;
const reader = new FileReader(new Source("/unused"), PLAIN_CODEC, signal);
const bytesOf = (text: string) => new TextEncoder().encode(text);

/** Holds the uploader to the protocol, and finishes earlier batches later than their successors. */
function strictServer() {
  const chunks = new Map<string, string>();
  const drafts = new Map<string, string>();
  const files = new Map<string, string>();
  const textOf = (ids: string[]) =>
    ids.map((id) => chunks.get(id) ?? assert.fail("a name came before its bytes")).join("");
  let turns = 8;
  const api: UploadApi = {
    missing: (ids) => Promise.resolve(ids.filter((id) => !chunks.has(id))),
    async sendBatch(batch) {
      for (let turn = turns--; turn > 0; turn--) await setImmediate();
      for (const { id, bytes } of parseBatch(batch)) {
        assert.equal(hash("sha256", bytes), id);
        assert.ok(!chunks.has(id), "a chunk was sent twice");
        chunks.set(id, new TextDecoder().decode(bytes));
      }
    },
    addDraftPiece({ draft, offset, chunks }) {
      const before = drafts.get(draft) ?? "";
      assert.deepEqual([offset, chunks.length], [before.length, 1024]);
      drafts.set(draft, before + textOf(chunks));
      return Promise.resolve();
    },
    commit({ changes }) {
      assert.ok(changes.length <= 1000);
      assert.ok(changes.flatMap(({ chunks }) => chunks).length <= 4096);
      for (const { path, draft, chunks } of changes) {
        files.set(path, (draft ? drafts.get(draft)! : "") + textOf(chunks!));
      }
      return Promise.resolve({});
    },
  };
  return { api, files };
}

async function add(uploader: Uploader<string>, path: string, pieces: string[]): Promise<string> {
  const content = new PendingContent();
  const sink: ChunkSink = (chunk) => uploader.addChunk(content, chunk);
  const { etag } = await reader.encode(pieces.map(bytesOf), sink);
  await uploader.addChange(
    { path: path as TreePath, kind: "file", mtime: 0, ...content.list },
    path,
  );
  return etag;
}

Deno.test("files of any length arrive in order, within the limits, and no chunk twice", async () => {
  const { api, files } = strictServer();
  const numbers = (count: number) => Array.from({ length: count }, (_, n) => `${n},`);
  const sources = [
    ...numbers(2500).map((_, n) => [`small ${n % 1500}`]),
    ...[0, 1023, 1024, 1024, 1024, 1024, 1025, 3000].map(numbers),
  ];
  const acknowledged: string[] = [];
  const onCommitted = (paths: string[]) => acknowledged.push(...paths);
  await using uploader = new Uploader<string>(api, { signal, onCommitted });
  for (const [index, pieces] of sources.entries()) {
    const ids = pieces.map((piece) => hash("sha256", piece));
    assert.equal(await add(uploader, `f${index}`, pieces), hash("sha256", ids.join("")));
  }
  await uploader.finish();
  assert.deepEqual([...files], sources.map((pieces, index) => [`f${index}`, pieces.join("")]));
  assert.deepEqual(acknowledged, [...files.keys()]);
});

Deno.test("nothing is committed after a batch has failed", async () => {
  const { api, files } = strictServer();
  let batches = 0;
  const sendBatch: UploadApi["sendBatch"] = (batch) =>
    batches++ === 0 ? Promise.reject(new Error("disk full")) : api.sendBatch(batch);
  await assert.rejects(async () => {
    await using uploader = new Uploader<string>({ ...api, sendBatch }, { signal });
    for (let n = 0; n < 2500; n++) await add(uploader, `f${n}`, [`text ${n}`]);
    await uploader.finish();
  }, /disk full/);
  assert.equal(files.size, 0);
});
