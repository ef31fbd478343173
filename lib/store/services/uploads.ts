import { hash, randomBytes } from "node:crypto";
import { causeOf, LarderError } from "../../core/errors.ts";
import { HOUR, KiB, MiB, SECOND, UNFINISHED_UPLOAD_MS } from "../../core/limits.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { Locks } from "../base/coordination.ts";
import { prepareDirectory, readBackError } from "../base/disk.ts";
import { Alarm } from "../base/jobs.ts";
import type { StoreParts } from "../recovery/start.ts";
import { CommitPlan } from "./commit_plan.ts";
import type { Ingest } from "./ingest.ts";
import {
  bytesPath,
  isUploadId,
  type Owner,
  readRecord,
  recordPath,
  type Upload,
  UPLOADS,
  writeRecord,
} from "./upload_files.ts";

/** A long write is synced and recorded this often, which bounds what a kill makes it send again. */
const CHECKPOINT_BYTES = 16 * MiB;
const CHECKPOINT_MS = 5 * SECOND;
const READ_BYTES = 256 * KiB;
/** When to look again at an upload that was busy or could not be dealt with. */
const SWEEP_RETRY_MS = HOUR;

type UploadRequest = Pick<Upload, "owner" | "path" | "size" | "metadata" | "concat">;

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
export class Uploads implements AsyncDisposable {
  readonly locks = new Locks();
  #alarm?: Alarm;
  #prepared?: Promise<unknown>;
  /** The bytes of each upload that count against a quota. */
  readonly #staged = new Map<string, { prefix: TreePath; bytes: number }>();

  constructor(private readonly parts: StoreParts, private readonly ingest: Ingest) {}

  /** From now on it sweeps by itself. */
  start(): void {
    this.#alarm = new Alarm(this.parts.now, () => this.sweep());
    this.#alarm.ringBy(this.parts.now());
  }

  /** For when a token has been revoked, which ends its uploads. */
  sweepSoon(): void {
    this.#alarm?.ringBy(this.parts.now());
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
    if (request.path !== undefined) this.#requireFreePath(request.owner, request.path);
    await this.#prepare();
    this.parts.quotas.require({ id: request.owner.name }, request.size ?? 0);
    const upload = { id, ...request, offset: 0, time: this.parts.now() };
    await this.parts.space.admit(0, () => this.#save(upload));
  }

  declareSize(upload: Upload, size: number): Promise<void> {
    return this.#save({ ...upload, size, time: this.parts.now() });
  }

  /** Writes from `at` on, and gives the new offset once it is durable. */
  append(upload: Upload, at: number, pieces: AsyncIterable<Uint8Array>): Promise<number> {
    const { disk, now, space, stopped } = this.parts;
    return space.translate(async () => {
      using file = disk.open(bytesPath(upload.id), upload.offset === 0 ? "create" : "write");
      if (upload.offset === 0) await disk.syncDirectory(UPLOADS);
      let saved = { offset: at, time: now() };
      const checkpoint = async (): Promise<void> => {
        if (at === saved.offset) return;
        await file.sync();
        saved = { offset: at, time: now() };
        await this.#save({ ...upload, ...saved });
      };
      for await (const piece of pieces) {
        stopped.throwIfAborted();
        // Before the write, so that the last byte is recorded only if the source ends well.
        if (at - saved.offset >= CHECKPOINT_BYTES || now() - saved.time >= CHECKPOINT_MS) {
          await checkpoint();
        }
        try {
          this.#stage(upload, at + piece.length);
          await space.admit(piece.length, () => Promise.resolve(file.write(piece, at)));
        } catch (error) {
          await checkpoint();
          throw error;
        }
        at += piece.length;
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
      this.#requireFreePath(owner, path);
      const size = await this.#commit(owner, path, parts);
      await this.#save({
        id,
        ...request,
        size,
        offset: size,
        time: this.parts.now(),
        finished: true,
      });
    }
    for (const part of parts) await this.#markFinished(part);
    return id;
  }

  /** Forgets an upload. A file that it has become stays. */
  remove(id: string): Promise<void> {
    const { disk, space } = this.parts;
    return space.translate(async () => {
      await disk.remove(recordPath(id));
      await disk.remove(bytesPath(id));
      this.#count(id, ROOT, 0);
      await disk.syncDirectory(UPLOADS);
    });
  }

  /** Removes what has expired and ends what a kill left half done. Gives the time to come back. */
  async sweep(): Promise<number> {
    const { disk, log, now, stopped } = this.parts;
    const retry = (error: unknown): number => {
      if (!stopped.aborted) log(`Could not tidy an upload: ${causeOf(error)}`);
      return now() + SWEEP_RETRY_MS;
    };
    try {
      if (!disk.list(".").includes(UPLOADS)) return Infinity;
      await this.#prepare();
      let next = Infinity;
      for (const id of new Set(disk.list(UPLOADS).map((name) => name.split(".")[0]))) {
        await yieldIfDue();
        if (stopped.aborted) break;
        if (isUploadId(id)) next = Math.min(next, await this.#sweepOne(id).catch(retry));
      }
      return next;
    } catch (error) {
      return retry(error);
    }
  }

  async #sweepOne(id: string): Promise<number> {
    if (this.locks.isTaken(id)) return this.parts.now() + SWEEP_RETRY_MS;
    using _lock = await this.locks.take([id]);
    const upload = await this.#find(id);
    if (!upload || this.parts.quotas.isRevoked(upload.owner.name)) {
      return await this.remove(id).then(() => Infinity);
    }
    if (upload.finished) await this.parts.disk.remove(bytesPath(id));
    else this.#count(id, upload.owner.prefix, upload.offset);
    await this.finishIfWhole(upload);
    return expiryOf(upload);
  }

  async #find(id: string): Promise<Upload | undefined> {
    if (!isUploadId(id)) return undefined;
    await this.#prepare();
    const upload = readRecord(this.parts.disk, id);
    return upload && this.parts.now() < expiryOf(upload) ? upload : undefined;
  }

  async #commit(owner: Owner, path: TreePath, sources: Upload[]): Promise<number> {
    const { disk, stopped } = this.parts;
    const credit = [...new Set(sources.map(({ id }) => id))]
      .reduce((sum, id) => sum + (this.#staged.get(id)?.bytes ?? 0), 0);
    using incoming = this.ingest.receive(owner.prefix, { id: owner.name, credit });
    const buffer = new Uint8Array(READ_BYTES);
    for (const { id, offset } of sources.filter(({ offset }) => offset > 0)) {
      using file = disk.open(bytesPath(id), "read");
      for (let at = 0; at < offset; at += READ_BYTES) {
        stopped.throwIfAborted();
        const piece = buffer.subarray(0, Math.min(READ_BYTES, offset - at));
        if (file.read(piece, at) < piece.length) throw readBackError(bytesPath(id));
        await incoming.write(piece);
      }
    }
    const { draft, chunks, size } = await incoming.finish();
    // The time comes from the records, so that a commit repeated after a kill changes nothing.
    const mtime = Math.max(...sources.map(({ time }) => time));
    await incoming.commit([{ path, kind: "file", mtime, draft, chunks }]);
    return size;
  }

  async #markFinished(upload: Upload): Promise<void> {
    await this.#save({ ...upload, finished: true, time: this.parts.now() });
    this.#count(upload.id, ROOT, 0);
    await this.parts.disk.remove(bytesPath(upload.id));
  }

  /** Lets an upload's bytes grow to a size, if its owner's quota has the room. */
  #stage({ id, owner }: Upload, size: number): void {
    const growth = Math.max(size - (this.#staged.get(id)?.bytes ?? 0), 0);
    this.parts.quotas.require({ id: owner.name }, growth);
    if (growth > 0) this.#count(id, owner.prefix, size);
  }

  #count(id: string, prefix: TreePath, bytes: number): void {
    const before = this.#staged.get(id);
    if (before) this.parts.quotas.charge(before.prefix, -before.bytes);
    this.parts.quotas.charge(prefix, bytes);
    if (bytes > 0) this.#staged.set(id, { prefix, bytes });
    else this.#staged.delete(id);
  }

  /** Refuses now what the commit would refuse after the last byte. */
  #requireFreePath({ prefix }: Owner, path: TreePath): void {
    const { db, now } = this.parts;
    new CommitPlan(db, now(), undefined, prefix).add({ path, kind: "file", mtime: now() });
  }

  async #save(upload: Upload): Promise<void> {
    await this.parts.space.translate(() => writeRecord(this.parts.disk, upload));
    this.#alarm?.ringBy(expiryOf(upload));
  }

  /** On first use, so that a store without such uploads has no folder for them. */
  #prepare(): Promise<unknown> {
    const { disk, space } = this.parts;
    this.#prepared ??= space.translate(() => prepareDirectory(disk, UPLOADS)).catch((error) => {
      this.#prepared = undefined;
      throw error;
    });
    return this.#prepared;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#alarm?.[Symbol.asyncDispose]();
  }
}

function requireJoinable({ id, path, size, offset, finished }: Upload): void {
  const refuse = (problem: string, hint: string): never => {
    throw new LarderError("bad-request", `The upload ${id} ${problem}.`, hint);
  };
  if (path !== undefined) refuse("is not a part", "Create parts with Upload-Concat: partial.");
  if (finished) refuse("has gone into another file", "Upload that part again.");
  if (offset !== size) refuse("is not complete", "Send the rest of it first.");
}
