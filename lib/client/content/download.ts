/** Fetches files' content in order, checked, with a few batches always on their way. */
import { BatchBuffer } from "../../core/buffers.ts";
import type { ChunkId, ChunkRef } from "../../core/chunks.ts";
import { hasCode, LarderError } from "../../core/errors.ts";
import { EtagBuilder, etagOf } from "../../core/etag.ts";
import { BATCH_BYTES, MAX_BATCH_CHUNKS } from "../../core/limits.ts";
import type { Entry } from "../../core/protocol.ts";
import { awaitedLater, sliceIsOver, yieldIfDue } from "../../core/scheduling.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import { readFully } from "../fs/file_system.ts";
import type { Api } from "../remote/api.ts";
import { hasRoomInFlight } from "../remote/wire/network_link.ts";
import type { ChunkCodec } from "./codec.ts";

/** One is written while the server reads the next and the network carries a third. */
const BATCHES_IN_FLIGHT = 3;

/** Where content comes from. */
export interface ContentSource {
  api: Pick<Api, "chunkList" | "readChunks">;
  codec: ChunkCodec;
  signal: AbortSignal;
}

export interface DownloadJob {
  entry: Entry;
  /** The bytes that are there already: a whole number of chunks. */
  from: number;
}

/** Takes one file after the other. Each ends with one call of `finish` or of `fail`. */
export interface DownloadSink<Job> {
  /** Whether a chunk after `from` is there too. It is then neither fetched nor written. */
  has?(chunk: ChunkRef, offset: number): boolean;
  /** The view is valid only until the call has ended. */
  write(job: Job, bytes: Uint8Array, offset: number): void | Promise<void>;
  /** Every chunk has matched its id, and the chunk list its ETag. */
  finish(job: Job): void;
  /** Takes damage, and whatever `write` or `finish` threw. */
  fail(job: Job, error: unknown): void;
}

/** The next thing to do for a file: write a chunk, give up, or else finish. */
interface DownloadStep<Job> {
  job: Job;
  chunk?: ChunkRef;
  offset?: number;
  damage?: LarderError;
  /** A chunk that repeats, as the zeros of a hole do, is fetched by one step and held for the rest. */
  repetition?: "first" | "again";
  /** The outcome of the chunk's check, if that was done ahead. */
  content?: Uint8Array | LarderError;
}

/** A bad file fails alone. If the server fails, this throws and leaves open jobs as they are. */
export async function downloadAll<Job extends DownloadJob>(
  source: ContentSource,
  jobs: AsyncIterable<Job> | Iterable<Job>,
  sink: DownloadSink<Job>,
  batchesInFlight = BATCHES_IN_FLIGHT,
): Promise<void> {
  const failed = new WeakSet<Job>();
  const inFlight: IncomingBatch<Job>[] = [];
  // The chunk that last repeated, checked once and copied out of its batch.
  let repeated: Uint8Array | LarderError = new Uint8Array();
  using repeatedBuffer = new BatchBuffer();
  const hold = (content: Uint8Array | LarderError): Uint8Array | LarderError => {
    if (content instanceof LarderError) return content;
    repeatedBuffer.bytes.set(content);
    return repeatedBuffer.bytes.subarray(0, content.length);
  };
  const takeStep = (step: DownloadStep<Job>, batch: IncomingBatch<Job>): void | Promise<void> => {
    const { job, chunk, damage, repetition } = step;
    if (damage) throw damage;
    if (!chunk) return sink.finish(job);
    const bytes = repetition ? repeated : step.content ?? batch.decode(chunk);
    if (bytes instanceof LarderError) throw bytes;
    return sink.write(job, bytes, step.offset!);
  };
  const deliverOldest = async (): Promise<void> => {
    using batch = inFlight.shift()!;
    await batch.arrival;
    for (const [index, step] of batch.steps.entries()) {
      if (sliceIsOver()) await yieldIfDue();
      source.signal.throwIfAborted();
      // Other files may need it, even if this one has failed.
      if (step.repetition === "first") repeated = hold(batch.decode(step.chunk!));
      if (failed.has(step.job)) continue;
      try {
        const writing = takeStep(step, batch);
        if (!writing) continue;
        // The next chunk is hashed while this one is written.
        const next = batch.steps.at(index + 1);
        if (next?.chunk && !next.repetition) next.content = batch.decode(next.chunk);
        await writing;
      } catch (error) {
        failed.add(step.job);
        sink.fail(step.job, error);
      }
    }
  };
  try {
    for await (const { steps, bytes } of planBatches(source, jobs, sink, failed)) {
      while (!hasRoomInFlight(inFlight, bytes, batchesInFlight)) await deliverOldest();
      inFlight.push(new IncomingBatch(source, steps, bytes));
      if (inFlight.length === batchesInFlight) await deliverOldest();
    }
    while (inFlight.length > 0) await deliverOldest();
  } finally {
    for (const batch of inFlight) batch[Symbol.dispose]();
  }
}

/**
 * How much of a version a local file already holds, by content alone: the bytes from its position
 * up to the first chunk that differs, and whether those are all.
 */
export async function compareWithVersion(
  file: Deno.FsFile,
  entry: Entry,
  source: ContentSource,
): Promise<{ matching: number; isComplete: boolean }> {
  using buffer = new BatchBuffer();
  const list = new ChunkList(source, entry);
  let matching = 0;
  for await (const piece of list) {
    for (const { chunk: [id, size] } of piece) {
      await yieldOrAbort(source.signal);
      const bytes = readFully(file, buffer.bytes.subarray(0, size));
      const isSame = bytes.length === size && source.codec.matches(bytes, id);
      if (!isSame) return { matching, isComplete: false };
      matching += size;
    }
  }
  return { matching, isComplete: list.isWhole };
}

/** A version's chunks with their offsets, in pieces. */
export class ChunkList {
  /** Whether they add up to the version's size and ETag. False until the last has been taken. */
  isWhole = false;

  constructor(private readonly source: ContentSource, private readonly entry: Entry) {}

  async *[Symbol.asyncIterator](): AsyncGenerator<{ chunk: ChunkRef; offset: number }[]> {
    const etag = new EtagBuilder();
    let size = 0;
    for await (const chunks of this.source.api.chunkList(this.entry)) {
      etag.add(chunks.map(([id]) => id));
      yield chunks.map((chunk) => ({ chunk, offset: (size += chunk[1]) - chunk[1] }));
    }
    this.isWhole = size === this.entry.size && etag.finish() === this.entry.etag;
  }
}

function isSameChunk(a: ChunkRef | undefined, b: ChunkRef | undefined): boolean {
  return a !== undefined && a[0] === b?.[0] && a[1] === b[1];
}

function damaged(how: string): LarderError {
  return new LarderError("damaged", `it is damaged: ${how}`, "Try an earlier version.");
}

/** Small files share a batch, and a large one spans many. */
async function* planBatches<Job extends DownloadJob>(
  source: ContentSource,
  jobs: AsyncIterable<Job> | Iterable<Job>,
  sink: DownloadSink<Job>,
  failed: WeakSet<Job>,
): AsyncGenerator<{ steps: DownloadStep<Job>[]; bytes: number }> {
  let steps: DownloadStep<Job>[] = [];
  let bytes = 0;
  let repeated: ChunkRef | undefined;
  for await (const job of jobs) {
    for await (const piece of (!sink.has && stepsOfSmall(job)) || stepsOf(source, job, sink)) {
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
        if (failed.has(job)) break;
        steps.push(step);
        bytes += size;
      }
      if (failed.has(job)) break;
    }
  }
  if (steps.length > 0) yield { steps, bytes };
}

/** Most files are one chunk that came with the listing. Generators would cost more than its hash. */
function stepsOfSmall<Job extends DownloadJob>(job: Job): DownloadStep<Job>[][] | undefined {
  const { entry: { chunks, size, etag }, from } = job;
  if (chunks?.length !== 1 || from > 0) return undefined;
  const [chunk] = chunks;
  if (chunk[1] !== size || etagOf([chunk[0]]) !== etag) return undefined;
  return [[{ job, chunk, offset: 0 }, { job }]];
}

async function* stepsOf<Job extends DownloadJob>(
  source: ContentSource,
  job: Job,
  sink: DownloadSink<Job>,
): AsyncGenerator<DownloadStep<Job>[]> {
  const list = new ChunkList(source, job.entry);
  try {
    for await (const piece of list) {
      const steps = piece.filter(({ offset }) => offset >= job.from).map((at) => ({ job, ...at }));
      if (!sink.has) yield steps;
      else {
        for (const step of steps) {
          await yieldOrAbort(source.signal);
          if (!sink.has(step.chunk, step.offset)) yield [step];
        }
      }
    }
  } catch (error) {
    if (!hasCode(error, "not-found", "damaged")) throw error;
    return yield [{ job, damage: damaged("the server has lost its chunk list") }];
  }
  yield [{ job, damage: list.isWhole ? undefined : damaged("it does not match its ETag") }];
}

/** A request on its way, and the buffer that its answer lands in. */
class IncomingBatch<Job> implements Disposable {
  readonly arrival: Promise<void>;
  readonly #buffer = new BatchBuffer();
  readonly #stored = new Map<ChunkId, Uint8Array>();

  constructor(
    private readonly source: ContentSource,
    readonly steps: DownloadStep<Job>[],
    readonly bytes: number,
  ) {
    this.arrival = awaitedLater(this.#fetch());
  }

  async #fetch(): Promise<void> {
    const needed = this.steps.filter(({ repetition }) => repetition !== "again");
    const ids = [...new Set(needed.flatMap(({ chunk }) => chunk ? [chunk[0]] : []))];
    const chunks = ids.length > 0 ? await this.source.api.readChunks(ids, this.#buffer) : [];
    for (const { id, bytes } of chunks) this.#stored.set(id, bytes);
  }

  /** A chunk's checked, plain bytes. */
  decode([id, size]: ChunkRef): Uint8Array | LarderError {
    const stored = this.#stored.get(id);
    if (!stored?.length) return damaged("the server cannot read a part of it");
    const plain = stored.length === size ? this.source.codec.decode(stored, id) : undefined;
    return plain ?? damaged("a part of it does not match its hash");
  }

  /** The buffer goes back to the pool only once the request has stopped writing to it. */
  [Symbol.dispose](): void {
    const release = (): void => this.#buffer[Symbol.dispose]();
    this.arrival.then(release, release);
  }
}
