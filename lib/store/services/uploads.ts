import { hash, randomBytes } from "node:crypto";
import { crc32 } from "node:zlib";
import { causeOf, LarderError, systemCode } from "../../core/errors.ts";
import { DAY, HOUR, KiB, MiB, SECOND, UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import { Locks, yieldIfDue } from "../../core/scheduling.ts";
import { type Disk, writeDurably } from "../../system/disk.ts";
import { hasFile, prepareDirectory, readBackError, readJson } from "../base/disk.ts";
import { FORMATS, requireKnownFormat } from "../base/format_numbers.ts";
import type { Job, Jobs, Runtime } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Usage } from "../catalog/accounts.ts";
import type { Ingest } from "./ingest.ts";
import type { Quotas } from "./quotas.ts";

/** A long write is synced and recorded this often, which bounds what a kill makes it send again. */
const CHECKPOINT_BYTES = 16 * MiB;
const CHECKPOINT_MS = 5 * SECOND;
/** A record is a file of its own, and takes at least this much of a disk. */
const RECORD_BYTES = KiB;
const READ_BYTES = 256 * KiB;
/** When to look again at an upload that was busy or could not be dealt with. */
const SWEEP_RETRY_MS = HOUR;

/** Each upload has two files here: its record, and the bytes that wait for a commit. */
const UPLOADS = "uploads";

export interface Owner {
  /** The id of a token, so that a later token of the same name is somebody else. */
  name: string;
  prefix: TreePath;
}

export interface Upload {
  id: string;
  owner: Owner;
  /** Absent in a part, which is only ever joined with others. */
  path?: TreePath;
  /** Absent until the sender knows it. */
  size?: number;
  /** So many bytes are synced. The file may be longer, but the rest is not trusted. */
  offset: number;
  /** The last write. */
  time: number;
  /** The content is committed, and the staged bytes are no longer needed. */
  finished?: boolean;
  /** What the sender said at creation and may ask for again. */
  metadata?: string;
  concat?: string;
  /** The CRC-32 of the first `offset` bytes. An upload begun in format 1 has none. */
  crc?: number;
}

type UploadRequest = Pick<Upload, "owner" | "path" | "size" | "metadata" | "concat">;

interface Needs extends Runtime {
  disk: Disk;
  space: Pick<Space, "writeIfRoom" | "withDiskErrors">;
  ingest: Pick<Ingest, "receive" | "requireFreePath">;
  quotas: Pick<Quotas, "require" | "charge" | "isRevoked">;
  jobs: Jobs;
}

export function newUploadId(): string {
  return randomBytes(16).toString("hex");
}

export function expiryOf(upload: Upload): number {
  return upload.time + UNFINISHED_UPLOAD_MS;
}

/** Whether all bytes of a file are here, but not yet committed. */
export function awaitsCommit({ path, size, offset, finished }: Upload): boolean {
  return path !== undefined && offset === size && !finished;
}

/**
 * Uploads that arrive as plain bytes over several requests. Whoever changes one holds its lock,
 * except for `join`, which takes what it needs.
 */
export class Uploads {
  readonly locks = new Locks();
  readonly #sweeping: Job;
  #prepared?: Promise<unknown>;
  /** What each upload counts against a quota. */
  readonly #staged = new Map<string, Usage & { prefix: TreePath }>();

  constructor(private readonly needs: Needs) {
    this.#sweeping = needs.jobs.add({
      name: "Tidying unfinished uploads",
      firstRun: needs.now,
      run: () => this.sweep(),
      retryMs: SWEEP_RETRY_MS,
    });
  }

  /** For when a token has been revoked, which ends its uploads. */
  sweepSoon(): void {
    this.#sweeping.runBy(this.needs.now());
  }

  /** Refuses alike an upload that is unknown, has expired or is somebody else's. */
  async get(owner: Owner, id: string): Promise<Upload> {
    const upload = await this.#find(id);
    if (upload?.owner.name === owner.name && upload.owner.prefix === owner.prefix) return upload;
    throw new LarderError(
      "not-found",
      "The server has no such upload. It may have expired or been ended.",
      "Start the upload again.",
    );
  }

  async create(id: string, request: UploadRequest): Promise<void> {
    if (request.path !== undefined) {
      this.needs.ingest.requireFreePath(request.owner.prefix, request.path);
    }
    await this.#prepare();
    const upload = { id, ...request, offset: 0, crc: 0, time: this.needs.now() };
    const usage = { bytes: request.size, overhead: overheadOfRecord(upload) };
    this.needs.quotas.require({ id: request.owner.name }, usage);
    await this.needs.space.writeIfRoom(0, () => this.#save(upload));
    this.#count(upload, 0);
  }

  declareSize(upload: Upload, size: number): Promise<void> {
    return this.#save({ ...upload, size, time: this.needs.now() });
  }

  /** Writes from `at` on, and gives the new offset once it is durable. */
  append(upload: Upload, at: number, pieces: AsyncIterable<Uint8Array>): Promise<number> {
    const { disk, now, space, stopped } = this.needs;
    return space.withDiskErrors(async () => {
      using file = disk.open(bytesPath(upload.id), upload.offset === 0 ? "create" : "write");
      if (upload.offset === 0) await disk.syncDirectory(UPLOADS);
      let { crc } = upload;
      let saved = { offset: at, time: now(), crc };
      const checkpoint = async (): Promise<void> => {
        if (at === saved.offset) return;
        await file.sync();
        saved = { offset: at, time: now(), crc };
        await this.#save({ ...upload, ...saved });
      };
      for await (const sent of pieces) {
        stopped.throwIfAborted();
        // A byte that is sent again, to try the commit once more, is there already.
        const piece = sent.subarray(Math.max(upload.offset - at, 0));
        at += sent.length - piece.length;
        // Before the write, so that the last byte is recorded only if the source ends well.
        if (at - saved.offset >= CHECKPOINT_BYTES || now() - saved.time >= CHECKPOINT_MS) {
          await checkpoint();
        }
        try {
          this.#stage(upload, at + piece.length);
          await space.writeIfRoom(piece.length, () => Promise.resolve(file.write(piece, at)));
        } catch (error) {
          await checkpoint();
          throw error;
        }
        at += piece.length;
        if (crc !== undefined) crc = crc32(piece, crc);
      }
      await checkpoint();
      return at;
    });
  }

  /** Commits an upload if that is all it lacks. Its record stays, for a sender who asks again. */
  async finishIfWhole(upload: Upload): Promise<void> {
    if (!awaitsCommit(upload)) return;
    await this.#commit(upload.owner, upload.path!, [upload]);
    await this.#markFinished(upload);
  }

  /** Commits whole parts as one file, and gives its id. Asking again stores nothing more. */
  async join(request: UploadRequest & { path: TreePath }, partIds: string[]): Promise<string> {
    const { owner, path } = request;
    const id = hash("sha256", JSON.stringify([path, partIds])).slice(0, 32);
    for (const part of partIds) await this.get(owner, part);
    using _locks = await this.locks.take([id, ...partIds]);
    const parts = await Promise.all(partIds.map((part) => this.get(owner, part)));
    if (!await this.#find(id)) {
      parts.forEach(requireJoinable);
      this.needs.ingest.requireFreePath(owner.prefix, path);
      const size = await this.#commit(owner, path, parts);
      const time = this.needs.now();
      await this.#save({ id, ...request, size, offset: size, time, finished: true });
    }
    for (const part of parts) await this.#markFinished(part);
    return id;
  }

  /** Forgets an upload. A file that it has become stays. */
  remove(id: string): Promise<void> {
    const { disk, space } = this.needs;
    return space.withDiskErrors(async () => {
      await disk.remove(recordPath(id));
      await disk.remove(bytesPath(id));
      this.#uncount(id);
      await disk.syncDirectory(UPLOADS);
    });
  }

  /** Removes what has expired and ends what a kill left half done. Gives the time to come back. */
  async sweep(): Promise<number> {
    const { disk, log, now, stopped } = this.needs;
    // One bad upload must not hold up the others.
    const retry = (error: unknown): number => {
      if (!stopped.aborted) log(`Could not tidy an upload: ${causeOf(error)}`);
      return now() + SWEEP_RETRY_MS;
    };
    if (!hasFile(disk, UPLOADS)) return Infinity;
    await this.#prepare();
    let next = Infinity;
    for (const id of new Set(disk.list(UPLOADS).map((name) => name.split(".")[0]))) {
      await yieldIfDue();
      if (stopped.aborted) break;
      if (isUploadId(id)) next = Math.min(next, await this.#sweepOne(id).catch(retry));
    }
    return next;
  }

  async #sweepOne(id: string): Promise<number> {
    if (this.locks.isTaken(id)) return this.needs.now() + SWEEP_RETRY_MS;
    using _lock = await this.locks.take([id]);
    const upload = await this.#find(id);
    if (!upload || this.needs.quotas.isRevoked(upload.owner.name)) {
      return await this.remove(id).then(() => Infinity);
    }
    if (upload.finished) await this.needs.disk.remove(bytesPath(id));
    this.#count(upload, upload.finished ? 0 : upload.offset);
    const time = this.needs.now();
    // A clock that was ahead must not keep it until then.
    if (upload.time > time + DAY) return await this.#save({ ...upload, time }).then(() => time);
    await this.finishIfWhole(upload);
    return expiryOf(upload);
  }

  async #find(id: string): Promise<Upload | undefined> {
    if (!isUploadId(id)) return undefined;
    await this.#prepare();
    const upload = readRecord(this.needs.disk, id);
    return upload && this.needs.now() < expiryOf(upload) ? upload : undefined;
  }

  async #commit(owner: Owner, path: TreePath, sources: Upload[]): Promise<number> {
    const { disk, stopped } = this.needs;
    const credit = [...new Set(sources.map(({ id }) => id))]
      .reduce((sum, id) => sum + (this.#staged.get(id)?.bytes ?? 0), 0);
    using incoming = this.needs.ingest.receive(owner.prefix, { id: owner.name, credit });
    const buffer = new Uint8Array(READ_BYTES);
    for (const { id, offset, crc } of sources.filter(({ offset }) => offset > 0)) {
      using file = disk.open(bytesPath(id), "read");
      let found = 0;
      for (let at = 0; at < offset; at += READ_BYTES) {
        stopped.throwIfAborted();
        const piece = buffer.subarray(0, Math.min(READ_BYTES, offset - at));
        if (file.read(piece, at) < piece.length) throw readBackError(bytesPath(id));
        found = crc32(piece, found);
        await incoming.write(piece);
      }
      if (found !== (crc ?? found)) await this.#discardDamaged(id);
    }
    const { draft, chunks, size } = await incoming.finish();
    // The time comes from the records, so that a commit repeated after a kill changes nothing.
    const mtime = Math.max(...sources.map(({ time }) => time));
    await incoming.commit([{ path, kind: "file", mtime, draft, chunks }]);
    return size;
  }

  async #discardDamaged(id: string): Promise<never> {
    await this.remove(id);
    const message = "The bytes of this upload were damaged on the server's disk while they waited.";
    throw new LarderError(
      "not-found",
      message,
      "Start the upload again. Nothing of it was stored.",
    );
  }

  async #markFinished(upload: Upload): Promise<void> {
    await this.#save({ ...upload, finished: true, time: this.needs.now() });
    this.#count(upload, 0);
    await this.needs.disk.remove(bytesPath(upload.id));
  }

  /** Lets an upload's bytes grow to a size, if its owner's quota has the room. */
  #stage(upload: Upload, size: number): void {
    const bytes = Math.max(size - (this.#staged.get(upload.id)?.bytes ?? 0), 0);
    this.needs.quotas.require({ id: upload.owner.name }, { bytes });
    if (bytes > 0) this.#count(upload, size);
  }

  #count(upload: Upload, bytes: number): void {
    const staged = { prefix: upload.owner.prefix, bytes, overhead: overheadOfRecord(upload) };
    this.#uncount(upload.id);
    this.needs.quotas.charge(staged.prefix, staged);
    this.#staged.set(upload.id, staged);
  }

  #uncount(id: string): void {
    const staged = this.#staged.get(id);
    if (staged) this.needs.quotas.charge(staged.prefix, staged, -1);
    this.#staged.delete(id);
  }

  async #save(upload: Upload): Promise<void> {
    const record = { format: FORMATS.upload, ...upload };
    const bytes = new TextEncoder().encode(
      `${JSON.stringify({ ...record, sum: crc32(JSON.stringify(record)) })}\n`,
    );
    const { disk, space } = this.needs;
    await space.withDiskErrors(() =>
      writeDurably(disk, recordPath(upload.id), (file) => file.write(bytes, 0))
    );
    this.#sweeping.runBy(expiryOf(upload));
  }

  /** On first use, so that a store without such uploads has no folder for them. */
  #prepare(): Promise<unknown> {
    const { disk, space } = this.needs;
    this.#prepared ??= space.withDiskErrors(() => prepareDirectory(disk, UPLOADS)).catch(
      (error) => {
        this.#prepared = undefined;
        throw error;
      },
    );
    return this.#prepared;
  }
}

function overheadOfRecord({ path, metadata, concat }: Upload): number {
  return RECORD_BYTES + [path, metadata, concat].join("").length;
}

function requireJoinable({ id, path, size, offset, finished }: Upload): void {
  const refuse = (problem: string, hint: string): never => {
    throw new LarderError("bad-request", `The upload ${id} ${problem}.`, hint);
  };
  if (path !== undefined) refuse("is not a part", "Create parts with Upload-Concat: partial.");
  if (finished) refuse("has gone into another file", "Upload that part again.");
  if (offset !== size) refuse("is not complete", "Send the rest of it first.");
}

const recordPath = (id: string): string => `${UPLOADS}/${id}.json`;
const bytesPath = (id: string): string => `${UPLOADS}/${id}.bytes`;

export function isUploadId(text: string): boolean {
  return /^[0-9a-f]{32}$/.test(text);
}

/** Nothing if the record is gone or garbled, or has lost its bytes: the sender then starts anew. */
function readRecord(disk: Disk, id: string): Upload | undefined {
  try {
    const { sum, ...record } = readJson(disk, recordPath(id)) ?? {};
    const { format, ...fields } = record;
    const isFormat1 = format === 1 && sum === undefined;
    if (!isFormat1 && sum !== crc32(JSON.stringify(record))) return undefined;
    requireKnownFormat("upload", format, "The upload");
    const upload = fields as unknown as Upload;
    const { owner, offset, time, finished } = upload;
    if (upload.id !== id || !owner || ![offset, time].every(Number.isSafeInteger)) return undefined;
    return finished || offset === 0 || disk.sizeOf(bytesPath(id)) >= offset ? upload : undefined;
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw error;
  }
}
