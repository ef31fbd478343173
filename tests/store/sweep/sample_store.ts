/** A store with one of every kind of file, and what a reader must get from it. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { loadAdminToken } from "../../../lib/server/auth/admin_token.ts";
import { directoryBackend } from "../../../lib/store/backends/backend.ts";
import { openStore } from "../../../lib/store/open.ts";
import { realDisk } from "../../../lib/system/disk.ts";
import { settingsFor } from "../../support/memory_bucket.ts";
import { seededBytes } from "../../support/scratch.ts";
import { chunkOf, START } from "../../support/store.ts";

const CLAIM = { path: "pc/docs", owner: "one" };
export const UPLOAD = {
  id: "0".repeat(32),
  owner: { name: "admin", prefix: "" },
  bytes: seededBytes("u", 6000),
};

const contentOf = (name: string): Buffer =>
  Buffer.concat([Buffer.from(`${name} `.repeat(100)), seededBytes(name, 700)]);

/** Everything lies in `root`: the data directory, and with a bucket that and its key. */
export class SampleStore {
  time = START;
  /** For each restore point's time, what it shows. */
  readonly points = new Map<number, Map<string, Buffer>>();
  secrets: string[] = [];

  constructor(readonly root: string, readonly hasBucket: boolean) {}

  get data(): string {
    return `${this.root}/data`;
  }

  settings() {
    const bucket = directoryBackend(realDisk(`${this.root}/bucket`));
    const all = settingsFor(this.data, bucket, `${this.root}/key`, () => this.time);
    return { ...all, silentAfter: Infinity, connect: this.hasBucket ? all.connect : undefined };
  }

  /** Three passes, of which two have cooled. With a bucket all have, so it can stand in for the disk. */
  async create(): Promise<void> {
    Deno.mkdirSync(`${this.root}/bucket`, { recursive: true });
    await using store = await openStore(this.settings());
    const { secret } = await store.tokens.add({ name: "pc", quota: 1e9 });
    this.secrets = [await loadAdminToken(this.data), secret];
    const files = new Map();
    for (const [round, count] of [40, 4, 12].entries()) {
      await store.folders.begin({ ...CLAIM, host: "pc", source: "/docs" });
      for (let first = 0; first < count; first += 4) {
        const paths = [0, 1, 2, 3].map((i) => `pc/docs/${round === 2 ? "new" : "d"}/${first + i}`);
        for (const path of paths) files.set(path, contentOf(`${path} ${round}`));
        const chunks = paths.map((path) => chunkOf(files.get(path)));
        const changes = paths.map((path, i) => ({
          path,
          kind: "file",
          mtime: 7000,
          mode: 0o640,
          chunks: [chunks[i].id],
        }));
        await store.ingest.addChunks("", chunks);
        await store.ingest.commit("", { folder: CLAIM, changes });
      }
      const { restorePoint } = await store.folders.end({ ...CLAIM, leftOutCount: 0, leftOut: [] });
      this.points.set(Date.parse(restorePoint), new Map(files));
      if (round === 0) await store.points.pin(CLAIM.path);
      if (round < 2 || this.hasBucket) this.time += 2e9;
      await store.housekeeper.runRound();
      await store.mirrors.copy();
    }
    const { id, owner, bytes } = UPLOAD;
    await store.uploads.create(id, { owner, path: "upload", size: bytes.length + 1 });
    await store.uploads.append(await store.uploads.get(owner, id), 0, [bytes]);
  }

  /** Counts the files that cannot be read. Anything that is wrong or missing without a word throws. */
  async countLost(store, { isPruned = false } = {}): Promise<number> {
    const points = [...this.points].filter((_, i) => !isPruned || i !== 1);
    const listed = store.points.list(CLAIM.path).points.map((
      { time, pinned },
    ) => [Date.parse(time), pinned]);
    assert.deepEqual(listed.toReversed(), points.map(([time], i) => [time, i === 0]));
    assert.equal(store.tokens.withSecret(this.secrets[1])?.prefix, "pc");
    const lost = new Set();
    for (const [at, files] of points) {
      const entries = store.tree.list({ path: CLAIM.path, at, recursive: true }).entries.filter((
        { kind },
      ) => kind !== "directory");
      assert.deepEqual(
        entries.map(({ path, mtime, mode }) => [path, Date.parse(mtime), mode]),
        [...files.keys()].sort().map((path) => [path, 7000, 0o640]),
      );
      for (const entry of entries) {
        using file = store.reader.open(entry, { rewarm: false });
        const pieces = await Array.fromAsync(
          file.read(0, entry.size),
          (piece) => Buffer.from(piece),
        )
          .catch((error) =>
            /is damaged on the server/.test(error.message) ? undefined : Promise.reject(error)
          );
        if (pieces) {
          assert.ok(Buffer.concat(pieces).equals(files.get(entry.path)), "A wrong byte was given.");
        } else lost.add(entry.version);
      }
    }
    return lost.size;
  }
}
