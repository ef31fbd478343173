import { SECOND } from "../../core/limits.ts";
import type { BlockData } from "../formats/block.ts";

/**
 * Takes a block at the start of `memory`, and gives it back compressed if that is shorter. The
 * memory changes hands, so the caller goes on with what it gets back.
 */
export interface Compressor extends Disposable {
  /** How many blocks it is worth giving it at once. */
  readonly lanes: number;
  compress(block: BlockData): Promise<BlockData>;
}

/** Each holds some 50 MB, so few run, and none stays when there is no work. One core is left free. */
const MAX_WORKERS = 2;
const IDLE_MS = 3 * SECOND;

export class WorkerCompressor implements Compressor {
  readonly lanes: number = Math.max(1, Math.min(MAX_WORKERS, navigator.hardwareConcurrency - 1));
  readonly #idle: Worker[] = [];
  #timer?: ReturnType<typeof setTimeout>;

  async compress(block: BlockData): Promise<BlockData> {
    const worker = this.#idle.pop() ??
      new Worker(new URL("./compress_worker.ts", import.meta.url), { type: "module" });
    const done = await new Promise<BlockData>((resolve, reject) => {
      worker.onmessage = ({ data }) => resolve(data);
      worker.onerror = (event) => {
        event.preventDefault();
        worker.terminate();
        reject(new Error(`Compression failed: ${event.message}`));
      };
      worker.postMessage(block, [block.memory]);
    });
    this.#idle.push(worker);
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this[Symbol.dispose](), IDLE_MS);
    return done;
  }

  [Symbol.dispose](): void {
    clearTimeout(this.#timer);
    for (const worker of this.#idle.splice(0)) worker.terminate();
  }
}
