/** Fetches files' content in order, checked, with a few batches always on their way. */
import { BatchBuffer } from "../../core/buffers.ts";
import { type Chunk, type ChunkId, chunkIdOf, type ChunkRef } from "../../core/chunks.ts";
import { hasCode, LarderError } from "../../core/errors.ts";
import { EtagBuilder, etagOf } from "../../core/etag.ts";
import { BATCH_BYTES, MAX_BATCH_CHUNKS } from "../../core/limits.ts";
import type { Entry } from "../../core/protocol.ts";
import { awaitedLater, sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import type { Api } from "../remote/api.ts";
import { hasRoomInFlight } from "../remote/wire/network_link.ts";

/** One is written while the server reads the next and the network carries a third. */
const BATCHES_IN_FLIGHT = 3;

export type ChunkSource = Pick<Api, "chunkList" | "readChunks">;

type ChunksById = Map<ChunkId, Uint8Array>;

/** One file to fetch, and where its bytes go. It ends with one call of `finish` or of `fail`. */
export interface Download {
  entry: Entry;
  /** The bytes that are there already: a whole number of chunks. */
  from: number;
  /** Whether a chunk after those is there too. It is then neither fetched nor written. */
  has?(chunk: ChunkRef, offset: number): boolean;
  /** The view is valid only until the call has ended. */
  write(bytes: Uint8Array, offset: number): void | Promise<void>;
  /** Every chunk has matched its hash, and the chunk list its ETag. */
  finish(): void;
  /** Takes damage, and whatever `write` or `finish` threw. */
  fail(error: unknown): void;
}

/** The next thing to do for a file: write a chunk, give up, or else finish. */
interface DownloadStep {
  download: Download;
  chunk?: ChunkRef;
  offset?: number;
  damage?: LarderError;
  /** A chunk that repeats, as the zeros of a hole do, is fetched by one step and held for the rest. */
  repetition?: "first" | "again";
  /** The outcome of the chunk's check, if that was done ahead. */
  content?: Uint8Array | LarderError;
}

/** A bad file fails alone. If the server fails, this throws and leaves open downloads as they are. */
export async function downloadAll(
  source: ChunkSource,
  downloads: AsyncIterable<Download>,
  signal: AbortSignal,
  batchesInFlight = BATCHES_IN_FLIGHT,
): Promise<void> {
  const failed = new WeakSet<Download>();
  const inFlight: Batch[] = [];
  using repeated = new RepeatedChunk();
  const deliverOldest = async (): Promise<void> => {
    using batch = inFlight.shift()!;
    const chunks = await batch.chunks;
    for (const [index, step] of batch.steps.entries()) {
      if (sliceIsOver()) await yieldIfDue();
      signal.throwIfAborted();
      // Other files may need it, even if this one has failed.
      if (step.repetition === "first") repeated.hold(step.chunk!, chunks);
      if (failed.has(step.download)) continue;
      try {
        const writing = takeStep(step, chunks, repeated);
        if (!writing) continue;
        // The next chunk is hashed while this one is written.
        const next = batch.steps.at(index + 1);
        if (next?.chunk && !next.repetition) next.content = checked(next.chunk, chunks);
        await writing;
      } catch (error) {
        failed.add(step.download);
        step.download.fail(error);
      }
    }
  };
  try {
    for await (const { steps, bytes } of planBatches(source, downloads, failed)) {
      while (!hasRoomInFlight(inFlight, bytes, batchesInFlight)) await deliverOldest();
      inFlight.push(new Batch(source, steps, bytes));
      if (inFlight.length === batchesInFlight) await deliverOldest();
    }
    while (inFlight.length > 0) await deliverOldest();
  } finally {
    for (const batch of inFlight) batch[Symbol.dispose]();
  }
}

function takeStep(
  step: DownloadStep,
  fetched: ChunksById,
  repeated: RepeatedChunk,
): void | Promise<void> {
  const { download, chunk, damage, repetition } = step;
  if (damage) throw damage;
  if (!chunk) return download.finish();
  const bytes = repetition ? repeated.content : step.content ?? checked(chunk, fetched);
  if (bytes instanceof LarderError) throw bytes;
  return download.write(bytes, step.offset!);
}

function checked([id, size]: ChunkRef, fetched: ChunksById): Uint8Array | LarderError {
  const bytes = fetched.get(id);
  if (!bytes?.length) return damaged("the server cannot read a part of it");
  const isRight = bytes.length === size && chunkIdOf(bytes) === id;
  return isRight ? bytes : damaged("a part of it does not match its hash");
}

/** The chunk that last repeated, checked once and copied out of its batch. */
class RepeatedChunk implements Disposable {
  content: Uint8Array | LarderError = new Uint8Array();
  #buffer?: BatchBuffer;

  hold(chunk: ChunkRef, fetched: ChunksById): void {
    this.content = checked(chunk, fetched);
    if (this.content instanceof LarderError) return;
    const { bytes } = this.#buffer ??= new BatchBuffer();
    bytes.set(this.content);
    this.content = bytes.subarray(0, this.content.length);
  }

  [Symbol.dispose](): void {
    this.#buffer?.[Symbol.dispose]();
  }
}

function isSameChunk(a: ChunkRef | undefined, b: ChunkRef | undefined): boolean {
  return a !== undefined && a[0] === b?.[0] && a[1] === b[1];
}

function damaged(how: string): LarderError {
  return new LarderError("damaged", `it is damaged: ${how}`, "Try an earlier version.");
}

/** Small files share a batch, and a large one spans many. */
async function* planBatches(
  source: ChunkSource,
  downloads: AsyncIterable<Download>,
  failed: WeakSet<Download>,
): AsyncGenerator<{ steps: DownloadStep[]; bytes: number }> {
  let steps: DownloadStep[] = [];
  let bytes = 0;
  let repeated: ChunkRef | undefined;
  for await (const download of downloads) {
    for await (const piece of stepsOfSmall(download) ?? stepsOf(source, download)) {
      for (const step of piece) {
        const previous = steps.findLast(({ chunk }) => chunk);
        if (!previous?.repetition && isSameChunk(step.chunk, previous?.chunk)) {
          previous!.repetition = "first";
          repeated = step.chunk;
        }
        if (isSameChunk(step.chunk, repeated)) step.repetition = "again";
        const size = step.repetition ? 0 : step.chunk?.[1] ?? 0;
        const isFull = size > 0 && bytes > 0 && bytes + size > BATCH_BYTES;
        if (isFull || steps.length === MAX_BATCH_CHUNKS) {
          yield { steps, bytes };
          steps = [];
          bytes = 0;
        }
        if (failed.has(download)) break;
        steps.push(step);
        bytes += size;
      }
      if (failed.has(download)) break;
    }
  }
  if (steps.length > 0) yield { steps, bytes };
}

/** Most files are one chunk that came with the listing. Generators would cost more than its hash. */
function stepsOfSmall(download: Download): DownloadStep[][] | undefined {
  const { entry: { chunks, size, etag }, from, has } = download;
  if (chunks?.length !== 1 || from > 0 || has) return undefined;
  const [chunk] = chunks;
  if (chunk[1] !== size || etagOf([chunk[0]]) !== etag) return undefined;
  return [[{ download, chunk, offset: 0 }, { download }]];
}

async function* stepsOf(source: ChunkSource, download: Download): AsyncGenerator<DownloadStep[]> {
  const etag = new EtagBuilder();
  let offset = 0;
  try {
    for await (const chunks of source.chunkList(download.entry)) {
      etag.add(chunks.map(([id]) => id));
      const steps = chunks
        .map((chunk) => ({ download, chunk, offset: (offset += chunk[1]) - chunk[1] }))
        .filter((step) => step.offset >= download.from);
      if (!download.has) yield steps;
      else {
        for (const step of steps) {
          await yieldIfDue();
          if (!download.has(step.chunk, step.offset)) yield [step];
        }
      }
    }
  } catch (error) {
    if (!hasCode(error, "not-found", "damaged")) throw error;
    return yield [{ download, damage: damaged("the server has lost its chunk list") }];
  }
  const isWhole = offset === download.entry.size && etag.finish() === download.entry.etag;
  yield [{ download, damage: isWhole ? undefined : damaged("it does not match its ETag") }];
}

/** A request on its way, and the buffer that its answer lands in. */
class Batch implements Disposable {
  readonly chunks: Promise<ChunksById>;
  readonly #buffer = new BatchBuffer();

  constructor(source: ChunkSource, readonly steps: DownloadStep[], readonly bytes: number) {
    const needed = steps.filter(({ repetition }) => repetition !== "again");
    const ids = [...new Set(needed.flatMap(({ chunk }) => chunk ? [chunk[0]] : []))];
    const answer: Promise<Chunk[]> = ids.length > 0
      ? source.readChunks(ids, this.#buffer)
      : Promise.resolve([]);
    this.chunks = awaitedLater(
      answer.then((chunks) => new Map(chunks.map(({ id, bytes }) => [id, bytes]))),
    );
  }

  /** The buffer goes back to the pool only once the request has stopped writing to it. */
  [Symbol.dispose](): void {
    const release = (): void => this.#buffer[Symbol.dispose]();
    this.chunks.then(release, release);
  }
}
