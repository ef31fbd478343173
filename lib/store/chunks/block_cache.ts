import { freeNow } from "../../core/buffers.ts";
import { MiB, SECOND } from "../../core/limits.ts";

/** Enough for a restore that weaves between a dozen packs to unpack each block once. */
const MAX_BYTES = 48 * MiB;
/** The memory is given back when nothing has been read for this long. */
const IDLE_MS = 15 * SECOND;

interface Cached {
  size: number;
  loading: Promise<Uint8Array | undefined>;
  bytes?: Uint8Array;
  readers: number;
}

/** Unpacked blocks, least recently used first. Readers of one block share one unpacking. */
export class BlockCache implements Disposable {
  readonly #blocks = new Map<number, Cached>();
  #bytes = 0;
  #used = false;
  #timer?: ReturnType<typeof setInterval>;

  /** Copies part of a block. False if it could not be loaded, which the next reader tries again. */
  async copy(
    { block, size, within }: { block: number; size: number; within: number },
    into: Uint8Array,
    load: () => Promise<Uint8Array | undefined>,
  ): Promise<boolean> {
    const item = this.#blocks.get(block) ?? { size, loading: load(), readers: 0 };
    item.readers++;
    this.#keep(block, item);
    try {
      const bytes = item.bytes = await item.loading;
      if (!bytes || within + into.length > bytes.length) return false;
      into.set(bytes.subarray(within, within + into.length));
      return true;
    } finally {
      item.readers--;
      if (this.#blocks.get(block) !== item) freeIfUnread(item);
      else if (!item.bytes) this.forget(block);
    }
  }

  forget(block: number): void {
    const item = this.#blocks.get(block);
    if (!item) return;
    this.#blocks.delete(block);
    this.#bytes -= item.size;
    freeIfUnread(item);
  }

  #keep(block: number, item: Cached): void {
    if (!this.#blocks.delete(block)) this.#bytes += item.size;
    this.#blocks.set(block, item);
    while (this.#bytes > MAX_BYTES) this.forget(this.#blocks.keys().next().value!);
    this.#used = true;
    this.#timer ??= setInterval(() => {
      if (!this.#used) this[Symbol.dispose]();
      this.#used = false;
    }, IDLE_MS);
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
    for (const block of [...this.#blocks.keys()]) this.forget(block);
  }
}

function freeIfUnread({ readers, bytes }: Cached): void {
  if (readers === 0) freeNow(bytes);
}
