/**
 * The one reader of a file that may change meanwhile. A job and its result are plain data, and the
 * chunks leave through a sink, so a reader can run on any thread.
 */
import { Chunker } from "../../core/chunker.ts";
import type { Chunk, ChunkId } from "../../core/chunks.ts";
import { EtagBuilder, etagOf } from "../../core/etag.ts";
import { MIN_CHUNK_BYTES } from "../../core/limits.ts";
import type { Metadata } from "../../core/metadata.ts";
import { sliceIsOver } from "../../core/scheduling.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import { Busy, type Source, type SourceFile, Unreadable } from "../fs/source.ts";
import { haveSameStamp, isHardLinked, NO_STAMP, type Stat, trustedStamp } from "../fs/stat.ts";
import type { ChunkCodec } from "./codec.ts";

/** Chunk ids that are hashed into an ETag at a time. Bounds memory, whatever the file's size. */
const ETAG_PIECE_CHUNKS = 1024;

export interface ReadJob {
  path: string;
  /** As `readMetadata` takes it. */
  linkScope?: string;
  maxSize?: number;
  /** Opens the file, and reads none of it. */
  metadataOnly?: boolean;
  /** The same if it still is this hard-linked file, which was read under another name. */
  alreadyRead?: Stat;
  /**
   * For a file that no later pass reads again. Reads to the end whatever size the file claims,
   * stops at the first change, and reads twice if the file's times are too recent to show one.
   */
  strict?: boolean;
}

export interface FileRead {
  outcome: "read";
  size: number;
  etag: string;
  /** Flagged `unstable` if the file changed while it was read. */
  metadata: Metadata;
  stat: Stat;
  stamp: string;
}

export type ReadResult =
  | FileRead
  | { outcome: "skipped"; metadata: Metadata }
  | { outcome: "too-large"; size: number }
  | { outcome: "busy" | "unreadable"; reason: string }
  | { outcome: "gone" };

/** Takes an encoded chunk, whose bytes are valid only until the call has ended. */
export type ChunkSink = (chunk: Chunk) => void | Promise<void>;

type ReadableFile = Pick<SourceFile, keyof SourceFile>;

export interface FileOpener extends Pick<Source, "metadata"> {
  open(path: string): ReadableFile | undefined;
}

/** Reads one file at a time, into buffers that it keeps. */
export class FileReader {
  readonly #readBuffer = new Uint8Array(MIN_CHUNK_BYTES);
  #chunker?: Chunker;

  constructor(
    private readonly files: FileOpener,
    private readonly codec: ChunkCodec,
    private readonly signal: AbortSignal,
  ) {}

  async read(job: ReadJob, sink?: ChunkSink): Promise<ReadResult> {
    const { path, maxSize = Infinity, alreadyRead, strict = false } = job;
    try {
      using file = this.files.open(path);
      if (!file) return { outcome: "gone" };
      const readAt = Date.now();
      const stat = file.before;
      if (stat.size > maxSize) return { outcome: "too-large", size: stat.size };
      const metadata = this.files.metadata("file", path, stat, job.linkScope);
      const isKnown = alreadyRead && isHardLinked(stat) && haveSameStamp(alreadyRead, stat);
      if (job.metadataOnly || isKnown) return { outcome: "skipped", metadata };

      const { size, etag } = await this.encode(this.#cut(file, strict), sink);
      const stamp = trustedStamp(stat, readAt);
      let isStable = size >= stat.size && haveSameStamp(file.stat(), stat);
      if (isStable && strict && stamp === NO_STAMP) {
        isStable = (await this.encode(this.#cut(file, strict))).etag === etag;
      }
      if (!isStable) metadata.unstable = true;
      return { outcome: "read", metadata, stat, size, etag, stamp: isStable ? stamp : NO_STAMP };
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      return { outcome: error instanceof Busy ? "busy" : "unreadable", reason: error.message };
    }
  }

  /** For what can be read only once. `read` gives null at the end. */
  readStream(
    read: (into: Uint8Array) => Promise<number | null>,
    sink: ChunkSink,
  ): Promise<Pick<FileRead, "size" | "etag">> {
    const piece = this.#readBuffer;
    async function* cut(chunker: Chunker): AsyncGenerator<Uint8Array> {
      for (let count; (count = await read(piece)) !== null;) {
        yield* chunker.push(piece.subarray(0, count));
      }
      yield* chunker.end();
    }
    return this.encode(cut(new Chunker()), sink);
  }

  /** Takes content that is already cut into chunks. */
  async encode(
    plainChunks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
    sink?: ChunkSink,
  ): Promise<Pick<FileRead, "size" | "etag">> {
    const ids: ChunkId[] = [];
    // Most files have few chunks, and hashing at once costs less than a builder.
    let long: EtagBuilder | undefined;
    let size = 0;
    for await (const plain of plainChunks) {
      const chunk = this.codec.encode(plain);
      if (ids.push(chunk.id) === ETAG_PIECE_CHUNKS) (long ??= new EtagBuilder()).add(ids.splice(0));
      size += plain.length;
      await sink?.(chunk);
      if (sliceIsOver()) await yieldOrAbort(this.signal);
    }
    return { size, etag: long ? long.add(ids).finish() : etagOf(ids) };
  }

  /** Unless strict, it stops at the file's first size, so one that keeps growing has an end. */
  *#cut(file: ReadableFile, strict: boolean): Generator<Uint8Array> {
    const end = strict ? Infinity : file.before.size;
    if (end <= MIN_CHUNK_BYTES) {
      const whole = file.read(this.#readBuffer.subarray(0, end), 0);
      if (whole.length > 0) yield whole;
      return;
    }
    const chunker = this.#chunker ??= new Chunker();
    chunker.reset();
    for (let at = 0; at < end;) {
      if (strict && !haveSameStamp(file.stat(), file.before)) break;
      const piece = file.read(
        this.#readBuffer.subarray(0, Math.min(end - at, MIN_CHUNK_BYTES)),
        at,
      );
      if (piece.length === 0) break;
      at += piece.length;
      yield* chunker.push(piece);
    }
    yield* chunker.end();
  }
}
