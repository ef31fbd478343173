/** The way of chunks to the server: ask which are missing, send those in batches, then commit. */
import { FRAME_HEADER_BYTES, writeFrameHeader } from "../../core/batch.ts";
import { BatchBuffer } from "../../core/buffers.ts";
import type { Chunk, ChunkId } from "../../core/chunks.ts";
import {
  BATCH_BYTES,
  DRAFT_PIECE_CHUNKS,
  MAX_BATCH_BYTES,
  MAX_BATCH_CHUNKS,
  MAX_COMMIT_CHUNKS,
  MAX_COMMIT_VERSIONS,
  MESSAGE_ATTRIBUTE_BYTES,
} from "../../core/limits.ts";
import { attributeBytes, type Change, type Content } from "../../core/metadata.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Claim, Committed, DraftPiece } from "../../core/protocol.ts";
import { awaitedLater, sliceIsOver } from "../../core/scheduling.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import type { Api } from "../remote/api.ts";
import { hasRoomInFlight } from "../remote/wire/network_link.ts";

/**
 * So many batches are on their way while the next is filled. That keeps the link and the server's
 * disk busy, and each further one would cost both sides a buffer of fresh memory.
 */
const BATCHES_IN_FLIGHT = 3;
/** Commits go one at a time. This many may queue before reading waits for them. */
const COMMITS_WAITING = 8;

export interface UploaderOptions<Receipt> {
  signal: AbortSignal;
  /** Present when the commits are part of a pass. */
  folder?: Claim;
  /** Each takes a connection of its own. */
  batchesInFlight?: number;
  /** Content that the server lacked has reached it. */
  onSent?(bytes: number): void;
  /** Called for each commit in turn, once it is durable, with the receipts of its changes. */
  onCommitted?(receipts: Receipt[], answer: Committed): void;
}

/** The chunk list of a file that is being added. A long one goes ahead in pieces, as a draft. */
export class PendingContent {
  readonly list: Content & { chunks: ChunkId[] } = { chunks: [] };
  bytes = 0;
  bytesInDraft = 0;

  constructor(readonly path?: TreePath) {}
}

export type UploadApi = Pick<Api, "missing" | "sendBatch" | "addDraftPiece" | "commit">;

/** A batch, and the names that may follow once it and all earlier batches are durable. */
class PendingCommit<Receipt> {
  readonly batch = new OutgoingBatch();
  readonly changes: Change[] = [];
  readonly receipts: Receipt[] = [];
  listedChunks = 0;
  attributeBytes = 0;
  piece?: DraftPiece;
}

/**
 * Batches travel side by side, and commits follow in the order of their changes. Await each call
 * before the next. A failure comes out of a later call, at the latest out of `finish`.
 */
export class Uploader<Receipt = void> implements AsyncDisposable {
  #pending = new PendingCommit<Receipt>();
  /** One for each commit under way, oldest first. Each settles after the one before it. */
  readonly #commits: Promise<void>[] = [];
  /** The same for their batches alone. */
  readonly #batches: { sent: Promise<void>; bytes: number }[] = [];
  /** Chunks in a batch that is not yet durable. */
  readonly #chunksInFlight = new Set<ChunkId>();

  constructor(
    private readonly api: UploadApi,
    private readonly options: UploaderOptions<Receipt>,
  ) {}

  /** Adds a file's next chunk, and copies its bytes. */
  async addChunk(content: PendingContent, { id, bytes }: Chunk): Promise<void> {
    const { list } = content;
    if (list.chunks.length === DRAFT_PIECE_CHUNKS) {
      const draft = list.draft ??= crypto.randomUUID();
      this.#pending.piece = {
        draft,
        path: content.path,
        offset: content.bytesInDraft,
        chunks: list.chunks.splice(0),
      };
      content.bytesInDraft = content.bytes;
      await this.#dispatch();
    }
    if (!this.#chunksInFlight.has(id)) {
      if (!this.#pending.batch.hasRoomFor(bytes.length)) await this.#dispatch();
      this.#pending.batch.add(id, bytes);
      this.#chunksInFlight.add(id);
    }
    list.chunks.push(id);
    content.bytes += bytes.length;
  }

  /** Queues a change whose content, if it has any, is the `list` of a `PendingContent`. */
  async addChange(change: Change, receipt: Receipt): Promise<void> {
    const listed = change.chunks?.length ?? 0;
    const { changes, listedChunks } = this.#pending;
    const isFull = changes.length === MAX_COMMIT_VERSIONS ||
      listedChunks + listed > MAX_COMMIT_CHUNKS ||
      this.#pending.attributeBytes >= MESSAGE_ATTRIBUTE_BYTES;
    if (isFull) await this.#dispatch();
    this.#pending.attributeBytes += attributeBytes(change);
    this.#pending.changes.push(change);
    this.#pending.receipts.push(receipt);
    this.#pending.listedChunks += listed;
    if (sliceIsOver()) await yieldOrAbort(this.options.signal);
  }

  /** Returns once the server has acknowledged every change. */
  async finish(): Promise<void> {
    await this.#dispatch();
    await this.#commits.at(-1);
  }

  async #dispatch(): Promise<void> {
    this.options.signal.throwIfAborted();
    const pending = this.#pending;
    const batches = this.options.batchesInFlight ?? BATCHES_IN_FLIGHT;
    const bytes = pending.batch.length;
    while (!hasRoomInFlight(this.#batches, bytes, batches)) await this.#batches.shift()!.sent;
    this.#pending = new PendingCommit();
    const sent = awaitedLater(this.#send(pending.batch));
    this.#batches.push({ sent, bytes });
    this.#commits.push(awaitedLater(this.#commitAfter(pending, sent, this.#commits.at(-1))));
    if (this.#commits.length >= batches + COMMITS_WAITING) await this.#commits.shift();
  }

  async #commitAfter(
    pending: PendingCommit<Receipt>,
    sent: Promise<void>,
    previous?: Promise<void>,
  ): Promise<void> {
    for (const outcome of await Promise.allSettled([previous, sent])) {
      if (outcome.status === "rejected") throw outcome.reason;
    }
    if (pending.piece) await this.api.addDraftPiece(pending.piece);
    if (pending.changes.length === 0) return;
    const answer = await this.api.commit({ folder: this.options.folder, changes: pending.changes });
    this.options.onCommitted?.(pending.receipts, answer);
  }

  async #send(outgoing: OutgoingBatch): Promise<void> {
    using batch = outgoing;
    if (batch.ids.length === 0) return;
    const missing = new Set(await this.api.missing(batch.ids));
    if (missing.size > 0) {
      const frames = batch.compact(missing);
      await this.api.sendBatch(frames);
      this.options.onSent?.(frames.length - missing.size * FRAME_HEADER_BYTES);
    }
    for (const id of batch.ids) this.#chunksInFlight.delete(id);
  }

  /** Waits for what is under way, so that no callback comes afterwards. */
  async [Symbol.asyncDispose](): Promise<void> {
    this.#pending.batch[Symbol.dispose]();
    await Promise.allSettled(this.#commits);
  }
}

/** Chunks framed for the wire, before it is known which of them the server lacks. */
class OutgoingBatch implements Disposable {
  readonly ids: ChunkId[] = [];
  length = 0;
  readonly #ends: number[] = [];
  #buffer?: BatchBuffer;

  hasRoomFor(size: number): boolean {
    return this.length < BATCH_BYTES && this.ids.length < MAX_BATCH_CHUNKS &&
      this.length + FRAME_HEADER_BYTES + size <= MAX_BATCH_BYTES;
  }

  add(id: ChunkId, chunk: Uint8Array): void {
    const { bytes } = this.#buffer ??= new BatchBuffer();
    const start = writeFrameHeader(bytes, this.length, id, chunk.length);
    bytes.set(chunk, start);
    this.length = start + chunk.length;
    this.ids.push(id);
    this.#ends.push(this.length);
  }

  /** The frames of the wanted chunks, moved together. It can be called only once. */
  compact(wanted: Set<ChunkId>): Uint8Array<ArrayBuffer> {
    const { bytes } = this.#buffer!;
    let length = 0;
    this.ids.forEach((id, index) => {
      if (!wanted.has(id)) return;
      const [start, end] = [this.#ends[index - 1] ?? 0, this.#ends[index]];
      if (start > length) bytes.copyWithin(length, start, end);
      length += end - start;
    });
    return bytes.subarray(0, length);
  }

  [Symbol.dispose](): void {
    this.#buffer?.[Symbol.dispose]();
    this.#buffer = undefined;
  }
}
