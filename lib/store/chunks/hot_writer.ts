import type { Chunk } from "../../core/chunks.ts";
import { TaskQueue } from "../../core/scheduling.ts";
import type { DiskFile } from "../base/disk.ts";
import { type HotRecord, PACK_HEADER, writeRecords } from "../formats/hot_pack.ts";

/** Appends to one new hot pack. Appends that arrive while a sync runs share the next one. */
export class HotWriter {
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
