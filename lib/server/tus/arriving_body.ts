import { byobReaderOf } from "../../core/buffers.ts";
import { KiB, SECOND } from "../../core/limits.ts";

/** How long a write may go on once another request waits: enough to drain a closed socket. */
const DRAIN_MS = SECOND;
const READ_BYTES = 256 * KiB;

/**
 * A request's body that ends quietly where it is cut off, and is read into one buffer. The
 * library's own streams drop what they hold at a cut, and take fresh memory for every piece.
 */
export class ArrivingBody implements Disposable {
  #timer?: ReturnType<typeof setTimeout>;
  #ended = false;
  #interruptRead?: (nothing: undefined) => void;

  constructor(private readonly source: ReadableStream<Uint8Array> | null) {}

  /** A piece is good until the next one is asked for. */
  async *pieces(): AsyncGenerator<Uint8Array> {
    if (!this.source) return;
    const reader = byobReaderOf(this.source) ?? this.source.getReader();
    let buffer = new ArrayBuffer(READ_BYTES);
    while (!this.#ended) {
      const piece = await new Promise<Uint8Array | undefined>((resolve) => {
        this.#interruptRead = resolve;
        reader.read(new Uint8Array(buffer))
          .then(({ done, value }) => resolve(done ? undefined : value), () => resolve(undefined));
      });
      if (!piece) return;
      buffer = piece.buffer as ArrayBuffer;
      yield piece;
    }
  }

  /** A client that asks again has given up on this connection, which may never say so. */
  endSoon(): void {
    this.#timer ??= setTimeout(() => {
      this.#ended = true;
      this.#interruptRead?.(undefined);
    }, DRAIN_MS);
  }

  [Symbol.dispose](): void {
    clearTimeout(this.#timer);
  }
}
