/** Whether the disk can take more, and what to say when it cannot. */
import { randomBytes } from "node:crypto";
import { causeOf, hasCode, LarderError, systemCode } from "../../core/errors.ts";
import { GiB, KiB, MAX_CHUNK_BYTES, MiB, MINUTE } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { formatSize } from "../../core/units.ts";
import { type Disk, writeDurably } from "../../system/disk.ts";
import { isFullDatabase, isUnwritableDatabase } from "../../system/sqlite.ts";
import { hasFile } from "./disk.ts";

/** Uploads stop this far short of a full disk, so that cooling and pruning can still write. */
const RESERVE_SHARE = 0.05;
const MIN_RESERVE_BYTES = 2 * MiB;
const MAX_RESERVE_BYTES = 512 * MiB;
/** How long a failed write counts against health when no other write follows it. */
const FAILURE_MS = MINUTE;

/**
 * A file that only takes up room. The reserve stops Larder's own uploads, but another program can
 * still fill the disk. Then this file goes, and pruning has the space that it needs to begin.
 */
const RESERVE_FILE = "reserve";
const MAX_RESERVE_FILE_BYTES = 64 * MiB;
/** Repacking must write one whole chunk, and to the catalog, before it can give anything back. */
const ONE_MOVE_BYTES = MAX_CHUNK_BYTES + 2 * MiB;
const PIECE_BYTES = 64 * KiB;
/** With more free than this a full disk is far off, and a small store gets next to no such file. */
const ROOMY_BYTES = 2 * GiB;

function reserveOf(total: number): number {
  return Math.min(Math.max(total * RESERVE_SHARE, MIN_RESERVE_BYTES), MAX_RESERVE_BYTES);
}

export function isDiskFull(error: unknown): boolean {
  const isFull = ["ENOSPC", "EDQUOT"].includes(systemCode(error) ?? "");
  return isFull || isFullDatabase(error) || hasCode(error, "disk-full");
}

export class Space {
  #failure?: { error: LarderError; time: number; needed: number; free: number };

  constructor(private readonly disk: Disk, private readonly now: () => number) {}

  free(): number {
    return this.disk.space().free;
  }

  total(): number {
    return this.disk.space().total;
  }

  /** Bytes that uploads may still take. Negative once the reserve is in use. */
  room(): number {
    const { free, total } = this.disk.space();
    return free - reserveOf(total);
  }

  reserveBytes(): number {
    return reserveOf(this.total());
  }

  /** Runs a write that adds about so many bytes for a user, outside the reserve. */
  writeIfRoom<Result>(bytes: number, write: () => Promise<Result>): Promise<Result> {
    if (this.room() >= bytes) return this.writeTrackingHealth(write);
    return Promise.reject(this.#failed(this.#full(), bytes));
  }

  /** Runs a write that backups depend on, so that its outcome counts for health. */
  async writeTrackingHealth<Result>(write: () => Promise<Result>): Promise<Result> {
    try {
      const result = await this.withDiskErrors(write);
      if (this.#failure?.needed === 0) this.#failure = undefined;
      return result;
    } catch (error) {
      throw hasCode(error, "disk-full", "disk-error") ? this.#failed(error, 0) : error;
    }
  }

  /** Runs work and turns the system's complaint into one that a user can act on. */
  async withDiskErrors<Result>(work: () => Promise<Result>): Promise<Result> {
    try {
      return await work();
    } catch (error) {
      if (isDiskFull(error)) throw this.#full();
      if (systemCode(error) === undefined && !isUnwritableDatabase(error)) throw error;
      const message = `The server could not write to its disk: ${causeOf(error)}.`;
      const hint = "Check the server's disk and its system log. Backups go on once it works.";
      throw new LarderError("disk-error", message, hint, { cause: error });
    }
  }

  /** Why backups cannot be taken now, if they cannot. */
  problem(): LarderError | undefined {
    if (this.room() <= 0) return this.#full();
    const failure = this.#failure;
    if (!failure || Math.abs(this.now() - failure.time) > FAILURE_MS) return undefined;
    const freed = this.free() > failure.free && this.room() >= failure.needed;
    return failure.error.code === "disk-full" && freed ? undefined : failure.error;
  }

  async removeReserveFileIfFull(): Promise<void> {
    const size = this.#reserveFileBytes();
    if (size > 0 && this.free() < size) await this.disk.remove(RESERVE_FILE);
  }

  async writeReserveFile(storedBytes: number): Promise<void> {
    // No more than the reserve, or uploads would take the room that removing it makes.
    const whenShort = Math.max(this.total() / 40, Math.min(ONE_MOVE_BYTES, this.reserveBytes()));
    const isShort = this.free() < ROOMY_BYTES;
    const wanted = Math.min(MAX_RESERVE_FILE_BYTES, isShort ? whenShort : storedBytes / 500);
    if (wanted < Math.max(2 * this.#reserveFileBytes(), PIECE_BYTES)) return;
    if (this.room() < 2 * wanted) return;
    await writeDurably(this.disk, RESERVE_FILE, async (file) => {
      // Random, or a file system that compresses would set nothing aside.
      for (let at = 0; at + PIECE_BYTES <= wanted; at += PIECE_BYTES, await yieldIfDue()) {
        file.write(randomBytes(PIECE_BYTES), at);
      }
    });
  }

  #reserveFileBytes(): number {
    return hasFile(this.disk, RESERVE_FILE) ? this.disk.sizeOf(RESERVE_FILE) : 0;
  }

  #failed(error: LarderError, needed: number): LarderError {
    this.#failure = { error, time: this.now(), needed, free: this.free() };
    return error;
  }

  #full(): LarderError {
    const free = formatSize(this.free());
    return new LarderError(
      "disk-full",
      `The server's disk is full: ${free} is free, and it keeps a reserve for housekeeping.`,
      "Free some space on the server. Backups go on by themselves once there is room.",
    );
  }
}

/** For a write that can wait until the disk works again. */
export function unlessDiskTrouble(error: unknown): void {
  if (!hasCode(error, "disk-full", "disk-error")) throw error;
}
