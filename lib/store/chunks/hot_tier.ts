import { Buffer } from "node:buffer";
import { crc32 } from "node:zlib";
import { LRUCache } from "lru-cache";
import { BatchBuffer } from "../../core/buffers.ts";
import { type Chunk, type ChunkId, chunkIdOf } from "../../core/chunks.ts";
import { causeOf } from "../../core/errors.ts";
import { MiB } from "../../core/limits.ts";
import { sliceIsOver, TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import type { Disk, DiskFile } from "../../system/disk.ts";
import { meansDamage, prepareDirectory, readBackError, syncInherited } from "../base/disk.ts";
import type { Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { StoredChunk } from "../catalog/chunks.ts";
import type { HotCopy } from "../catalog/hot_copies.ts";
import type { Pack } from "../catalog/packs.ts";
import { HOT_DIRECTORY, isPackName, nextPackName } from "../formats/file_names.ts";
import {
  headerBefore,
  headerOf,
  type HotRecord,
  listRecords,
  PACK_HEADER,
  RECORD_HEADER_BYTES,
  repairChunk,
  scanRecords,
  writeRecords,
} from "../formats/hot_pack.ts";

/** A pack is closed past either of these. Small packs give their space back sooner. */
const PACK_BYTES = 64 * MiB;
const PACK_CHUNKS = 16_384;
const MAX_OPEN_PACKS = 32;
/** Only the newest few packs can have been in the middle of a sync when a run ended. */
const LAST_PACKS = 4;
/** As a time of use, this marks chunks that are only changing packs. They keep the time they had. */
const MOVED = 0;

/** Told of each copy that a check reads. The check waits for it, which is how a scrub goes slowly. */
export type OnCopy = (size: number, good: boolean) => void | Promise<void>;

interface Needs extends Runtime {
  disk: Disk;
  catalog: Pick<Catalog, "hot" | "packs" | "tryWrite" | "foundCorrupt">;
}

/** The hot tier: raw chunks in packs that are only appended to, each by one run of the server. */
export class HotTier implements AsyncDisposable {
  #writer?: HotWriter;
  readonly #closing = new Map<string, Promise<void>>();
  readonly #open = new LRUCache<string, DiskFile>({
    max: MAX_OPEN_PACKS,
    memoMethod: (name) => this.needs.disk.open(pathOf(name), "read"),
    dispose: (file) => file[Symbol.dispose](),
  });
  #newestName = "";

  constructor(private readonly needs: Needs) {}

  /** Brings the catalog in line with the packs on disk. */
  async recover(): Promise<void> {
    const { catalog, disk, log, now } = this.needs;
    const names = (await prepareDirectory(disk, HOT_DIRECTORY))
      .filter((name) => isPackName(name, "hot"));
    const indexed = catalog.packs.sizes("hot");
    for (const name of names) {
      let from = indexed.get(name);
      indexed.delete(name);
      using file = disk.open(pathOf(name), "write");
      const size = file.size();
      if (size === from) continue;
      if (size < (from ?? 0)) {
        log(`The hot pack ${name} is shorter than it was.`);
        catalog.hot.forgetPack(name);
        from = 0;
      }
      // A killed process may have left bytes that only the system's cache holds.
      await syncInherited(file, names.slice(-LAST_PACKS).includes(name) ? from ?? 0 : size);
      const records = [...this.#scan(name, file, from ?? 0)];
      const damaged = records.filter((record) => record.damaged).length;
      if (damaged > 0) log(`The hot pack ${name} has damaged or torn chunks: ${damaged}.`);
      catalog.hot.add(name, size, records, now());
    }
    for (const name of indexed.keys()) catalog.hot.forgetPack(name);
    this.#newestName = names.at(-1) ?? "";
  }

  /**
   * Makes chunks durable and then lists them in the catalog. Their bytes are written before this
   * returns, so the caller may reuse them without waiting.
   */
  async append(chunks: Chunk[], used: number): Promise<void> {
    if (chunks.length === 0) return;
    this.needs.stopped.throwIfAborted();
    const writer = this.#writer ??= this.#startPack();
    const durable = writer.append(chunks, used);
    if (writer.failure || writer.size >= PACK_BYTES || writer.count >= PACK_CHUNKS) this.#retire();
    try {
      await durable;
    } finally {
      if (writer.failure && writer === this.#writer) this.#retire();
    }
  }

  /** Gives chunks a new hot copy, which replaces their old one once it has been read back. */
  move(chunks: Chunk[]): Promise<void> {
    return this.append(chunks, MOVED);
  }

  /** Fills `into` from a copy, unchecked. False if the disk cannot give it. */
  read({ pack, offset }: Pick<HotCopy, "pack" | "offset">, into: Uint8Array): boolean {
    return this.#withFile(pack, (file) => file.read(into, offset)) === into.length;
  }

  /** Like `read`, but checked by the SHA-256. One wrong byte is put right, in the pack too. */
  readOrRepair({ id, crc }: StoredChunk, copy: HotCopy, into: Uint8Array): boolean {
    if (!this.read(copy, into)) return false;
    if (chunkIdOf(into) === id) {
      if (crc32(into) === crc || copy.damaged) return true;
      throw this.needs.catalog.foundCorrupt(`it has a wrong CRC-32 for the chunk ${id}`);
    }
    const at = repairChunk(id, crc ?? 0, into);
    if (at !== undefined) this.#putRight(copy.pack, into.subarray(at, at + 1), copy.offset + at);
    return at !== undefined;
  }

  *#scan(name: string, file: DiskFile, from: number): Generator<HotRecord> {
    for (const { repaired, ...record } of scanRecords(file, from, name)) {
      if (repaired) this.#putRight(name, repaired, record.offset - RECORD_HEADER_BYTES);
      yield record;
    }
  }

  /** It needs no sync: if the write is lost, the same repair is made again. */
  #putRight(name: string, bytes: Uint8Array, at: number): void {
    const line = `Repaired the hot pack ${name} at byte ${at} from its checksums`;
    try {
      using file = this.needs.disk.open(pathOf(name), "write");
      file.write(bytes, at);
      this.needs.repairs.report(`${line}.`);
    } catch (error) {
      this.needs.repairs.report(`${line}, but only in memory: ${causeOf(error)}`);
    }
  }

  #putRightIfWrong(name: string, right: Uint8Array, offset: number): void {
    const found = Buffer.alloc(right.length);
    const isRight = this.read({ pack: name, offset }, found) && found.equals(right);
    if (!isRight) this.#putRight(name, right, offset);
  }

  /** The chunks that a pack holds from an offset on, by its own account. */
  idsIn(name: string, from: number): ChunkId[] {
    const records = this.#withFile(name, (file) => [...listRecords(file)]) ?? [];
    return records.filter(({ offset }) => offset >= from).map(({ id }) => id);
  }

  /** Whether the pack itself says that this chunk lies where the catalog has it. */
  holds(id: ChunkId, { pack, offset }: HotCopy): boolean {
    return this.#withFile(pack, (file) => headerBefore(file, offset))?.id === id;
  }

  /** Nothing if the disk cannot give the pack. */
  #withFile<Result>(name: string, read: (file: DiskFile) => Result): Result | undefined {
    try {
      return read(this.#open.memo(name));
    } catch (error) {
      if (meansDamage(error)) return undefined;
      throw error;
    }
  }

  /** Ends appending to a pack. Afterwards the catalog lists all that it will ever hold. */
  async closeForAppends(name: string): Promise<void> {
    if (this.#writer?.name === name) this.#retire();
    await this.#closing.get(name);
  }

  /** Gives back the end of a closed pack, after the last copy that is listed in it. */
  async cutBack(name: string, end: number): Promise<void> {
    using file = this.needs.disk.open(pathOf(name), "write");
    this.needs.catalog.packs.setSize(name, "hot", end);
    if (end >= file.size()) return;
    file.truncate(end);
    await file.sync();
  }

  /** Removes a closed pack: from the catalog first, then from the disk. */
  async remove(name: string): Promise<void> {
    this.needs.catalog.hot.forgetPack(name);
    this.#open.delete(name);
    await this.needs.disk.remove(pathOf(name));
    // A read that was under way may have opened it again.
    this.#open.delete(name);
    await this.needs.disk.syncDirectory(HOT_DIRECTORY);
  }

  /** Reads a whole pack against the SHA-256 of its chunks. */
  async check(name: string, onCopy: OnCopy): Promise<void> {
    const { catalog, now, stopped } = this.needs;
    using buffer = new BatchBuffer();
    // An open file can still be read after it was removed or replaced.
    this.#open.clear();
    let hasGoodCopy = false;
    for (const chunk of catalog.hot.chunksIn(name)) {
      const { n, id, size } = chunk;
      if (sliceIsOver()) await yieldIfDue();
      stopped.throwIfAborted();
      const copy = catalog.hot.locate([n]).get(n);
      if (!copy) continue;
      const bytes = buffer.bytes.subarray(0, size);
      const good = this.readOrRepair(chunk, copy, bytes);
      // A rebuild has only the headers to go by.
      if (good) {
        this.#putRightIfWrong(copy.pack, headerOf(id, bytes), copy.offset - RECORD_HEADER_BYTES);
      }
      hasGoodCopy ||= good && copy.pack === name;
      if (good === Boolean(copy.damaged)) {
        catalog.tryWrite(() => catalog.hot.setDamaged(n, copy, !good));
      }
      await onCopy(size, good);
    }
    if (hasGoodCopy) this.#putRightIfWrong(name, PACK_HEADER, 0);
    catalog.tryWrite(() => catalog.packs.setChecked(name, now()));
  }

  /** Lists copies in a pack's dead space again. Takes those that it found out of `wanted`. */
  relist({ name, size }: Pack, wanted: Set<ChunkId>): void {
    const { catalog, disk, now } = this.needs;
    using file = disk.open(pathOf(name), "read");
    const whole = this.#scan(name, file, 0).filter(({ damaged }) => !damaged);
    catalog.hot.add(name, size, [...whole.filter(({ id }) => wanted.delete(id))], now(), true);
  }

  #startPack(): HotWriter {
    const name = this.#newestName = nextPackName(this.#newestName, "hot");
    return new HotWriter(
      name,
      this.needs.disk.open(pathOf(name), "create"),
      () => this.needs.disk.syncDirectory(HOT_DIRECTORY),
      (size, records, used) => {
        if (used === MOVED) this.#readBack(name, records);
        this.needs.catalog.hot.add(name, size, records, used);
      },
    );
  }

  #readBack(pack: string, records: HotRecord[]): void {
    using buffer = new BatchBuffer();
    for (const { offset, size, crc } of records) {
      const bytes = buffer.bytes.subarray(0, size);
      if (!this.read({ pack, offset }, bytes) || crc32(bytes) !== crc) throw readBackError(pack);
    }
  }

  #retire(): void {
    const writer = this.#writer;
    if (!writer) return;
    this.#writer = undefined;
    const closed = writer.close()
      .then(() => writer.isEmpty ? this.needs.disk.remove(pathOf(writer.name)) : undefined)
      // All that was acknowledged is synced, and the next start deals with an empty pack.
      .catch(() => {})
      .finally(() => this.#closing.delete(writer.name));
    this.#closing.set(writer.name, closed);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#retire();
    await Promise.all(this.#closing.values());
    this.#open.clear();
  }
}

function pathOf(name: string): string {
  return `${HOT_DIRECTORY}/${name}`;
}

/** Appends to one new hot pack. Appends that arrive while a sync runs share the next one. */
class HotWriter {
  size = 0;
  count = 0;
  /** Set by the first failure, after which nothing more goes into this pack. */
  failure?: { error: unknown };
  #durableSize = 0;
  #unsynced: { records: HotRecord[]; used: number; end: number }[] = [];
  readonly #syncs = new TaskQueue();

  constructor(
    readonly name: string,
    private readonly file: DiskFile,
    /** Makes the pack's name durable. */
    private readonly syncName: () => Promise<void>,
    /** Told of records once they are durable, in the order of the pack. */
    private readonly onDurable: (size: number, records: HotRecord[], used: number) => void,
  ) {}

  /** The bytes are written before this returns, so the caller may reuse them without waiting. */
  append(chunks: Chunk[], used: number): Promise<void> {
    try {
      if (this.size === 0) this.file.write(PACK_HEADER, 0);
      const records = writeRecords(this.file, this.size || PACK_HEADER.length, chunks);
      this.size = records.at(-1)!.offset + records.at(-1)!.size;
      this.count += records.length;
      this.#unsynced.push({ records, used, end: this.size });
    } catch (error) {
      this.failure ??= { error };
    }
    const end = this.failure ? Infinity : this.size;
    return this.#syncs.run(() => this.#syncUpTo(end));
  }

  async #syncUpTo(end: number): Promise<void> {
    if (this.#durableSize >= end) return;
    try {
      if (this.failure) throw this.failure.error;
      const appends = this.#unsynced.splice(0);
      await this.file.sync();
      if (this.#durableSize === 0) await this.syncName();
      for (const { records, used, end } of appends) {
        this.onDurable(end, records, used);
        this.#durableSize = end;
      }
    } catch (error) {
      this.failure ??= { error };
      // After a failed sync the cache may show bytes that the disk never got, and the next start
      // must not adopt them.
      try {
        this.file.truncate(this.#durableSize);
      } catch { /* The first error is the one to report. */ }
      if (this.#durableSize < end) throw error;
    }
  }

  /** Waits for the appends that are under way. */
  close(): Promise<void> {
    return this.#syncs.run(() => this.file[Symbol.dispose]());
  }

  get isEmpty(): boolean {
    return this.#durableSize === 0;
  }
}
