import { Buffer } from "node:buffer";
import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import { TaskQueue } from "../../core/scheduling.ts";
import { type Disk, readBackError } from "../base/disk.ts";
import { isPackName } from "../formats/names.ts";
import type { Position } from "../journal/position.ts";
import {
  chainOf,
  endOf,
  nextStart,
  type Piece,
  piecesAmong,
  sendPiece,
} from "../upkeep/journal_copy.ts";
import { type Backend, localBackend } from "./backend.ts";
import {
  type BucketOwner,
  claimBucket,
  OWNER_OBJECT,
  readOwner,
  requireDeed,
  writeOwner,
} from "./bucket_lease.ts";
import { readingAhead } from "./read_ahead.ts";

export interface Bucket {
  /** For messages. It holds no secret. */
  url: string;
  /** Already encrypting. */
  bucket: Backend;
  /** The data directory's real path. */
  directory: string;
  /** What the scrub may read from the bucket in a day. */
  scrubBytesPerDay: number;
}

/**
 * The cold tier in a bucket, with a copy of the journal beside it. As a backend it also reaches the
 * packs that are still on the local disk. It connects when it is first used, and again after failing.
 */
export class OffSite implements Backend {
  /** Why the bucket could not be used when that was last tried. */
  problem?: LarderError;
  /** Called when that has come or gone. */
  onProblem?: () => void;
  readonly #packs: Backend;
  readonly #local: Backend;
  /** Sizes of the packs that have yet to move to the bucket. */
  #unmoved = new Map<string, number>();
  #store = "";
  #deed?: BucketOwner;
  #pieces: Piece[] = [];
  /** Pieces that were sent without a good answer, and so may be in the bucket. */
  readonly #strays = new Set<string>();
  /** The bucket has refused a change, and has taken none since. */
  #refusesChanges = false;
  readonly #connecting = new TaskQueue();

  constructor(readonly settings: Bucket, private readonly disk: Disk) {
    this.#packs = readingAhead(settings.bucket);
    this.#local = localBackend(disk);
  }

  /** Call it first. It does not touch the bucket. */
  async prepare(store: string): Promise<void> {
    this.#store = store;
    const local = [...await this.#local.list()];
    this.#unmoved = new Map(local.filter(([name]) => isPackName(name, "zip")));
  }

  get unmovedBytes(): number {
    return [...this.#unmoved.values()].reduce((sum, size) => sum + size, 0);
  }

  list(): Promise<Map<string, number>> {
    return this.#watched(async () => {
      // Another server's packs must not get into this one's catalog.
      if (this.#deed) await this.#requireDeed();
      // Taken first, or a pack that moves meanwhile would be in neither listing.
      const unmoved = [...this.#unmoved];
      const sizes = await this.settings.bucket.list();
      await this.#connect(sizes);
      return new Map([...sizes, ...unmoved]);
    });
  }

  put(name: string, bytes: Uint8Array): Promise<void> {
    return this.#watched(async () => {
      await this.#requireDeed();
      await this.#change(this.#packs.put(name, bytes));
    });
  }

  async get(name: string, offset: number, length: number): Promise<Uint8Array> {
    if (this.#unmoved.has(name)) {
      try {
        return await this.#local.get(name, offset, length);
      } catch (error) {
        if (this.#unmoved.has(name)) throw error;
      }
    }
    try {
      return await this.#watched(() => this.#packs.get(name, offset, length), false);
    } catch (error) {
      if (hasCode(error, "damaged")) await this.#requireSoundBucket();
      throw error;
    }
  }

  async remove(name: string): Promise<void> {
    if (this.#unmoved.delete(name)) await this.#local.remove(name);
    await this.#watched(async () => {
      await this.#requireDeed();
      await this.#change(this.#packs.remove(name));
    });
  }

  forget(name: string): void {
    this.#packs.forget?.(name);
  }

  /** Brings the journal's copy up to a position. Older pieces go only once it is whole. */
  copyJournal({ generation, applied }: Position): Promise<void> {
    const { bucket } = this.settings;
    return this.#watched(async () => {
      const deed = await this.#requireDeed();
      const chain = (): Piece[] => chainOf(this.#pieces, generation);
      if (deed.generation > generation || endOf(chain()) > applied) throw bucketIsAhead();
      while (endOf(chain()) < applied) {
        const start = nextStart(chain());
        const sender = { disk: this.disk, bucket, strays: this.#strays };
        this.#pieces.push(await this.#change(sendPiece(sender, generation, start, applied)));
      }
      if (deed.generation !== generation) {
        await writeOwner(bucket, { ...deed, generation });
        deed.generation = generation;
      }
      const needed = new Set(chain());
      for (const piece of this.#pieces.filter((each) => !needed.has(each))) {
        await this.#change(bucket.remove(piece.name));
        this.#pieces.splice(this.#pieces.indexOf(piece), 1);
      }
      for (const name of this.#strays) {
        await this.#change(bucket.remove(name));
        this.#strays.delete(name);
      }
    });
  }

  /** Moves one pack of a local cold tier: copy, read back, remove. False if none is left. */
  async movePack(): Promise<boolean> {
    const [next] = this.#unmoved;
    if (!next) return false;
    const [name, size] = next;
    // One that cannot be read goes to the back, so that it does not hold up the others.
    this.#unmoved.delete(name);
    this.#unmoved.set(name, size);
    const bytes = await this.#local.get(name, 0, size);
    await this.put(name, bytes);
    const copy = await this.#watched(() => this.settings.bucket.get(name, 0, size));
    if (Buffer.compare(bytes, copy) !== 0) throw readBackError(name);
    // Housekeeping may have removed the pack meanwhile.
    await (this.#unmoved.delete(name) ? this.#local.remove(name) : this.remove(name));
    return true;
  }

  #connect(listed?: Map<string, number>): Promise<BucketOwner> {
    const { bucket } = this.settings;
    return this.#connecting.run(async () => {
      if (this.#deed) return this.#deed;
      const names = listed ?? await bucket.list();
      const found = names.has(OWNER_OBJECT) ? await readOwner(bucket) : undefined;
      if (!found && names.size > 0) throw noDeed(this.settings.url);
      this.#deed = await claimBucket(
        { ...this.settings, disk: this.disk, store: this.#store },
        found,
      );
      const pieces = piecesAmong(names);
      this.#pieces = pieces.filter(({ isTorn }) => !isTorn);
      for (const { name, isTorn } of pieces) if (isTorn) this.#strays.add(name);
      return this.#deed;
    });
  }

  /** Asked before every change, so that a server which has been replaced does no harm. */
  async #requireDeed(): Promise<BucketOwner> {
    const deed = await this.#connect();
    await requireDeed(this.settings.bucket, this.settings.url, deed);
    return deed;
  }

  /** With a wrong key, prefix or endpoint every object looks damaged, and so does the deed. */
  async #requireSoundBucket(): Promise<void> {
    try {
      await this.#watched(() => this.#requireDeed());
    } catch (error) {
      if (!(error instanceof LarderError) || error.code === "unavailable") throw error;
      throw new LarderError("cold-store", error.message, error.hint);
    }
  }

  async #change<Result>(request: Promise<Result>): Promise<Result> {
    try {
      const result = await request;
      this.#refusesChanges = false;
      return result;
    } catch (error) {
      this.#refusesChanges = hasCode(error, "cold-store");
      throw error;
    }
  }

  /** A read that works does not show that writes do, so it ends only a problem of reaching it. */
  async #watched<Result>(work: () => Promise<Result>, writes = true): Promise<Result> {
    const before = this.problem?.code;
    try {
      const result = await work();
      const isMended = writes || this.problem?.code === "unavailable";
      if (isMended && !this.#refusesChanges) this.problem = undefined;
      return result;
    } catch (error) {
      // Reading one object says nothing of the key: its header may be what is damaged.
      if (!writes && hasCode(error, "damaged", "wrong-key")) {
        throw new LarderError("damaged", error.message, error.hint);
      }
      const hint = "Backups go on into the hot tier, and this is tried again.";
      this.problem = error instanceof LarderError
        ? error
        : new LarderError("cold-store", causeOf(error), hint, { cause: error });
      throw this.problem;
    } finally {
      if (this.problem?.code !== before) this.onProblem?.();
    }
  }
}

export function bucketIsAhead(): LarderError {
  return new LarderError(
    "conflict",
    "The journal in the bucket is newer than the one in this data directory.",
    "Run `larder-server rebuild` with the same bucket and key in an empty data directory.",
  );
}

function noDeed(url: string): LarderError {
  return new LarderError(
    "conflict",
    `${url} holds encrypted objects, but not the ${OWNER_OBJECT}.enc that says whose they are.`,
    "Use a prefix that is empty. If it is this store's, `larder-server rebuild` writes that anew.",
  );
}
