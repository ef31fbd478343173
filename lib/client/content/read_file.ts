import { Chunker } from "../../core/chunker.ts";
import { MIN_CHUNK_BYTES } from "../../core/limits.ts";
import type { SourceFile } from "../fs/source.ts";

/** Cuts files into chunks, one file at a time. A chunk is valid until the next is asked for. */
export class FileReader {
  readonly #piece = new Uint8Array(MIN_CHUNK_BYTES);
  #chunker?: Chunker;

  /** Reads at most `size` bytes, so a file that keeps growing still has an end. */
  *chunks(file: SourceFile, size: number): Generator<Uint8Array> {
    if (size <= MIN_CHUNK_BYTES) {
      const whole = file.read(this.#piece.subarray(0, size), 0);
      if (whole.length > 0) yield whole;
      return;
    }
    const chunker = this.#chunker ??= new Chunker();
    chunker.reset();
    for (let at = 0; at < size;) {
      const piece = file.read(this.#piece.subarray(0, Math.min(size - at, MIN_CHUNK_BYTES)), at);
      if (piece.length === 0) break;
      at += piece.length;
      yield* chunker.push(piece);
    }
    yield* chunker.end();
  }
}
