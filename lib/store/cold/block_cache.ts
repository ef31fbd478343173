import { MiB, SECOND } from "../../core/limits.ts";

/** Enough for a restore that weaves between a dozen packs to unpack each block once. */
const MAX_BYTES = 64 * MiB;
/** The memory is given back when nothing has been read for this long. */
const IDLE_MS = 15 * SECOND;

/** Unpacked blocks, least recently used first. Readers of one block share one unpacking. */
export class BlockCache implements Disposable {
  readonly #blocks = new Map<number, { size: number; bytes: Promise<Uint8Array | undefined> }>();
  #bytes = 0;
  #used = false;
  #timer?: ReturnType<typeof setInterval>;

  /** A block that could not be loaded is not kept, so the next reader tries again. */
  get(
    block: number,
    size: number,
    load: () => Promise<Uint8Array | undefined>,
  ): Promise<Uint8Array | undefined> {
    const cached = this.#blocks.get(block);
    const item = cached ?? { size, bytes: load() };
    this.forget(block);
    this.#blocks.set(block, item);
    this.#bytes += size;
    this.#used = true;
    if (cached) return item.bytes;
    item.bytes.then((bytes) => bytes ?? this.forget(block), () => this.forget(block));
    while (this.#bytes > MAX_BYTES) this.forget(this.#blocks.keys().next().value!);
    this.#timer ??= setInterval(() => {
      if (!this.#used) this[Symbol.dispose]();
      this.#used = false;
    }, IDLE_MS);
    return item.bytes;
  }

  forget(block: number): void {
    this.#bytes -= this.#blocks.get(block)?.size ?? 0;
    this.#blocks.delete(block);
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
    this.#blocks.clear();
    this.#bytes = 0;
  }
}
