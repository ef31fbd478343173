import { SECOND } from "../../core/limits.ts";
import { unlessIdle } from "../http/idle.ts";

/** How long a write may go on once another request waits: enough to drain a closed socket. */
const DRAIN_MS = SECOND;

/**
 * A request's body that ends quietly where it is cut off or stalls. The library would drop what it had
 * buffered, and every byte that arrived is worth keeping.
 */
export class ArrivingBody implements Disposable {
  readonly stream: ReadableStream<Uint8Array>;
  #controller?: ReadableStreamDefaultController<Uint8Array>;
  #timer?: ReturnType<typeof setTimeout>;

  constructor(source: ReadableStream<Uint8Array> | null, idleMs: number) {
    let reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
    this.stream = new ReadableStream({
      start: (controller) => void (this.#controller = controller),
      cancel: () => this.#controller = undefined,
      pull: async () => {
        reader ??= source?.getReader();
        const next = await unlessIdle(idleMs, async () => await reader?.read()).catch(() =>
          undefined
        );
        if (next?.value) this.#controller?.enqueue(next.value);
        else this.#end();
      },
    }, { highWaterMark: 0 });
  }

  /** A client that asks again has given up on this connection, which may never say so. */
  endSoon(): void {
    this.#timer ??= setTimeout(() => this.#end(), DRAIN_MS);
  }

  #end(): void {
    this.#controller?.close();
    this.#controller = undefined;
  }

  [Symbol.dispose](): void {
    clearTimeout(this.#timer);
  }
}
