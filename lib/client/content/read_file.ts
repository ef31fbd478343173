/**
 * The one reader of a file that may change meanwhile. A job and its result are plain data, and the
 * chunks leave through a sink, so a reader can run on any thread.
 */
import { Chunker } from "../../core/chunker.ts";
import type { Chunk, ChunkId } from "../../core/chunks.ts";
import { EtagBuilder, etagOf } from "../../core/etag.ts";
import { MIN_CHUNK_BYTES } from "../../core/limits.ts";
import { sliceIsOver } from "../../core/scheduling.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import type { LocalMetadata } from "../fs/metadata.ts";
import { Busy, type Source, type SourceFile, Unreadable } from "../fs/source.ts";
import {
  haveSameStamp,
  isHardLinked,
  NO_STAMP,
  stampOf,
  type Stat,
  trustedStamp,
} from "../fs/stat.ts";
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
  /** What a scan saw, and when. */
  seen?: { stamp: string; size: number; at: number };
  /** An earlier read of this pass. If the file has only grown since, it is taken as `seen`. */
  earlier?: EarlierRead;
}

export interface EarlierRead {
  inode: number;
  size: number;
  etag: string;
}

export interface FileRead {
  outcome: "read";
  size: number;
  etag: string;
  /** Flagged `unstable` if the file changed while it was read. */
  metadata: LocalMetadata;
  stat: Stat;
  stamp: string;
  /** It could change, and its times would not show it. */
  isDoubted: boolean;
  /** How the content stands to what the scan saw. "grown" is that very content too. */
  since: "same" | "grown" | "changed";
}

export type ReadResult =
  | FileRead
  | { outcome: "skipped"; metadata: LocalMetadata }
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
    const { path, maxSize = Infinity, alreadyRead, seen, earlier, strict = false } = job;
    try {
      using file = this.files.open(path);
      if (!file) return { outcome: "gone" };
      const readAt = Date.now();
      const stat = file.before;
      if (stat.size > maxSize) return { outcome: "too-large", size: stat.size };
      const metadata = this.files.metadata("file", path, stat, job.linkScope);
      const isKnown = alreadyRead && isHardLinked(stat) && haveSameStamp(alreadyRead, stat);
      if (job.metadataOnly || isKnown) return { outcome: "skipped", metadata };

      const trust = file.prepare();
      const mayHaveGrown = seen && earlier?.inode === stat.inode && earlier.size > 0 &&
        earlier.size <= seen.size && seen.size <= stat.size;
      const end = strict ? Infinity : mayHaveGrown ? seen.size : stat.size;
      const etagUpTo = async (end: number): Promise<string> =>
        (await this.encode(this.#cut(file, end))).etag;
      const { size, etag } = await this.encode(this.#cut(file, end), sink);
      const after = file.stat();
      const stamp = trust === "trusted" ? trustedStamp(stat, seen?.at ?? readAt) : NO_STAMP;
      let isStable = size >= stat.size && haveSameStamp(after, stat);
      if (isStable && (trust === "doubted" || (strict && stamp === NO_STAMP))) {
        isStable = await etagUpTo(end) === etag;
      }
      // Checked last, so that it finds a change in place at any time since the earlier read.
      const hasGrown = mayHaveGrown && size === end && after.size > earlier.size &&
        await etagUpTo(earlier.size) === earlier.etag;
      const isSame = isStable && (!seen || seen.stamp === stampOf(stat));
      if (!isStable && !hasGrown) metadata.unstable = true;
      const since = hasGrown ? "grown" : isSame ? "same" : "changed";
      const isKept = isSame && !metadata.lacks;
      return {
        outcome: "read",
        metadata,
        stat,
        size,
        etag,
        since,
        isDoubted: trust === "doubted",
        stamp: isKept ? stamp : NO_STAMP,
      };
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

  /** Without an end, it stops at the first change, or a file that keeps growing would have none. */
  *#cut(file: ReadableFile, end: number): Generator<Uint8Array> {
    if (end <= MIN_CHUNK_BYTES) {
      const whole = file.read(this.#readBuffer.subarray(0, end), 0);
      if (whole.length > 0) yield whole;
      return;
    }
    const chunker = this.#chunker ??= new Chunker();
    chunker.reset();
    for (let at = 0; at < end;) {
      if (end === Infinity && !haveSameStamp(file.stat(), file.before)) break;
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
