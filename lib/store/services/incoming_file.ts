import { BatchBuffer } from "../../core/buffers.ts";
import { Chunker } from "../../core/chunker.ts";
import { type Chunk, type ChunkId, chunkIdOf } from "../../core/chunks.ts";
import {
  BATCH_BYTES,
  DRAFT_PIECE_CHUNKS,
  MAX_BATCH_BYTES,
  MAX_BATCH_CHUNKS,
  MAX_COMMIT_CHUNKS,
} from "../../core/limits.ts";
import type { Change, Content } from "../../core/metadata.ts";
import type { DraftPiece } from "../../core/protocol.ts";
import { awaitedLater, yieldIfDue } from "../../core/scheduling.ts";
import type { Holds } from "../base/coordination.ts";

/** The steps of `Ingest`, on one sender's behalf. */
export interface Intake {
  addChunks(chunks: Chunk[]): Promise<void>;
  addDraftPiece(piece: DraftPiece): Promise<void>;
  commit(changes: Change[]): Promise<unknown>;
  abandon(drafts: string[], ids: ChunkId[]): Promise<void>;
}

/** Takes the bytes of files, one file after another, for one commit. Calls must not overlap. */
export class IncomingFile implements Disposable {
  readonly #window = new BatchBuffer();
  readonly #chunker = new Chunker(this.#window.bytes);
  readonly #buffer = new BatchBuffer();
  #batch: Chunk[] = [];
  #batchBytes = 0;
  /** The batch before this one, whose sync overlaps with receiving. */
  #storing: Promise<void> = Promise.resolve();

  /** The file under way: its size, and how much of that its draft holds. */
  #size = 0;
  #draft?: { key: string; size: number };
  /** Chunks that no draft holds: of finished files, and from `#tailStart` on of this one. */
  readonly #loose: { id: ChunkId; hold: Disposable }[] = [];
  #tailStart = 0;
  readonly #drafts: string[] = [];
  #committed = false;

  constructor(
    private readonly intake: Intake,
    private readonly holds: Holds<ChunkId>,
  ) {}

  async write(bytes: Uint8Array): Promise<void> {
    for (const chunk of this.#chunker.push(bytes)) await this.#add(chunk);
  }

  /** Ends one file. */
  async finish(): Promise<Content & { size: number }> {
    for (const chunk of this.#chunker.end()) await this.#add(chunk);
    if (this.#loose.length > MAX_COMMIT_CHUNKS) await this.#draftTail();
    const content = { draft: this.#draft?.key, chunks: this.#tail(), size: this.#size };
    this.#size = 0;
    this.#draft = undefined;
    this.#tailStart = this.#loose.length;
    return content;
  }

  async commit(changes: Change[]): Promise<void> {
    await this.#storeAll();
    await this.intake.commit(changes);
    this.#committed = true;
  }

  async #add(chunk: Uint8Array): Promise<void> {
    if (this.#batchBytes + chunk.length > MAX_BATCH_BYTES) await this.#storeBatch();
    const bytes = this.#buffer.bytes.subarray(this.#batchBytes, this.#batchBytes + chunk.length);
    bytes.set(chunk);
    const id = chunkIdOf(bytes);
    this.#batch.push({ id, bytes });
    this.#batchBytes += bytes.length;
    this.#size += bytes.length;
    this.#loose.push({ id, hold: this.holds.take(id) });
    if (this.#batchBytes >= BATCH_BYTES || this.#batch.length === MAX_BATCH_CHUNKS) {
      await this.#storeBatch();
    }
    if (this.#loose.length - this.#tailStart === DRAFT_PIECE_CHUNKS) await this.#draftTail();
    await yieldIfDue();
  }

  async #storeBatch(): Promise<void> {
    await this.#storing;
    if (this.#batch.length === 0) return;
    this.#storing = awaitedLater(this.intake.addChunks(this.#batch));
    this.#batch = [];
    this.#batchBytes = 0;
  }

  async #storeAll(): Promise<void> {
    await this.#storeBatch();
    await this.#storing;
  }

  #tail(): ChunkId[] {
    return this.#loose.slice(this.#tailStart).map(({ id }) => id);
  }

  async #draftTail(): Promise<void> {
    const chunks = this.#tail();
    if (chunks.length === 0) return;
    await this.#storeAll();
    if (!this.#draft) this.#drafts.push((this.#draft = { key: crypto.randomUUID(), size: 0 }).key);
    const piece = { draft: this.#draft.key, offset: this.#draft.size, chunks };
    await this.intake.addDraftPiece(piece);
    this.#draft.size = this.#size;
    for (const { hold } of this.#loose.splice(this.#tailStart)) hold[Symbol.dispose]();
  }

  [Symbol.dispose](): void {
    this.#buffer[Symbol.dispose]();
    this.#window[Symbol.dispose]();
    for (const { hold } of this.#loose) hold[Symbol.dispose]();
    if (this.#committed) return;
    const ids = this.#loose.map(({ id }) => id);
    // If this fails too, the chunks expire like those of any unfinished upload.
    this.#storing.catch(() => {})
      .then(() => this.intake.abandon(this.#drafts, ids))
      .catch(() => {});
  }
}
