/** A store in this process, on a real folder, with a clock that the test moves. */
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { rmSync } from "node:fs";
import { directoryBackend } from "../../lib/store/backends/backend.ts";
import { Repairs } from "../../lib/store/base/coordination.ts";
import { openCatalogFile } from "../../lib/store/catalog/schema.ts";
import { compressInPlace } from "../../lib/store/formats/block.ts";
import { Store } from "../../lib/store/store.ts";
import { realDisk } from "../../lib/system/disk.ts";
import { removeDatabase } from "../../lib/system/sqlite.ts";
import { Scratch } from "./scratch.ts";

export const START = Date.UTC(2030, 0, 1);
export const COLD_AFTER = 600_000;

export function chunkOf(content) {
  const bytes = Buffer.from(content);
  return { id: createHash("sha256").update(bytes).digest("hex"), bytes };
}

/** Compresses as the workers do, without the time that they take to start. */
export const inThisThread = {
  lanes: 2,
  run: (job) => Promise.resolve(compressInPlace(job)),
  [Symbol.dispose]() {},
};

export class TestStore {
  scratch = new Scratch();
  data = this.scratch.mkdir("data");
  disk = realDisk(this.data);
  backend = directoryBackend(this.disk);
  /** The length of each read from the cold tier. */
  coldReads = [];
  time = START;
  logged = [];
  repairs = new Repairs((line) => this.logged.push(line));
  store;
  db;

  static async open(options = {}) {
    const test = new TestStore();
    test.options = options;
    const { get } = test.backend;
    test.backend.get = (name, at, length) => (test.coldReads.push(length), get(name, at, length));
    await test.reopen();
    return test;
  }

  async reopen() {
    await this.close();
    this.db = openCatalogFile(`${this.data}/catalog.db`);
    this.store = await Store.open({
      disk: this.disk,
      backend: this.backend,
      compressor: inThisThread,
      db: this.db,
      now: () => this.time,
      log: (line) => this.logged.push(line),
      repairs: this.repairs,
      coldAfter: COLD_AFTER,
      silentAfter: 3 * 86_400_000,
      ...this.options,
    });
  }

  async close() {
    await this.store?.[Symbol.asyncDispose]();
    this.db?.[Symbol.dispose]();
    this.store = this.db = undefined;
  }

  async loseCatalog() {
    await this.close();
    removeDatabase(`${this.data}/catalog.db`);
  }

  /** The paths of the files in a folder of the data directory, without parity. */
  files(folder) {
    return this.disk.list(folder).filter((name) => !name.endsWith(".parity"))
      .map((name) => `${this.data}/${folder}/${name}`);
  }

  bytesIn(folder) {
    return this.disk.list(folder).reduce(
      (sum, name) => sum + this.disk.sizeOf(`${folder}/${name}`),
      0,
    );
  }

  /** Lets everything fall idle, and runs a round of housekeeping. */
  cool() {
    this.time += COLD_AFTER + 1000;
    return this.store.housekeeper.runRound();
  }

  /** The same, and then a round with each mirror. */
  async coolAndCopy() {
    await this.cool();
    await this.store.mirrors.copy();
  }

  /** Stores files, given as `{path: content}`, in one commit. */
  async put(files, scope = "") {
    using incoming = this.store.ingest.receive(scope);
    const changes = [];
    for (const [path, content] of Object.entries(files)) {
      await incoming.write(Buffer.from(content));
      changes.push({ path, kind: "file", mtime: 0, ...await incoming.finish() });
    }
    await incoming.commit(changes);
  }

  commit(changes, rest = {}) {
    const filled = changes.map((change) => ({ mtime: 0, ...change }));
    return this.store.ingest.commit("", { changes: filled, ...rest });
  }

  async bytes(path, { at, rewarm = false, start = 0, end } = {}) {
    const entry = this.store.tree.entry(path, at);
    using file = this.store.reader.open(entry, { rewarm });
    const pieces = [];
    for await (const piece of file.read(start, end ?? entry.size)) pieces.push(Buffer.from(piece));
    return Buffer.concat(pieces);
  }

  async text(path, options) {
    return (await this.bytes(path, options)).toString();
  }

  /** Every entry below a path, through all pages. */
  list(query = {}) {
    const entries = [];
    let after;
    do {
      const page = this.store.tree.list({ path: "", recursive: true, ...query, after });
      entries.push(...page.entries);
      after = page.next;
    } while (after !== undefined);
    return entries;
  }

  paths(query) {
    return this.list(query).map(({ path }) => path);
  }

  async [Symbol.asyncDispose]() {
    await this.close();
    this.scratch[Symbol.dispose]();
  }
}

/**
 * Inverts bytes of a file, or some bits of them. A negative offset counts from the end. It is one
 * write in place, so a running server sees the file either whole or with all of the damage.
 */
export function flipByte(path, offset, mask = 0xFF, count = 1) {
  const bytes = Deno.readFileSync(path);
  const at = offset < 0 ? bytes.length + offset + 1 - count : offset;
  using file = Deno.openSync(path, { write: true });
  file.seekSync(at, Deno.SeekMode.Start);
  file.writeSync(bytes.subarray(at, at + count).map((byte) => byte ^ mask));
}

/** Damage that nothing beside the file can repair: no parity, and two bytes. */
export function ruin(path, offset) {
  rmSync(`${path}.parity`, { force: true });
  flipByte(path, offset, 0xFF, 2);
}
