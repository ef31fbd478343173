/** A bucket as the cold tier uses it: under a lease, and with an eye on whether it works. */
import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import type { Disk } from "../../system/disk.ts";
import { Emitter } from "../base/coordination.ts";
import { isDiskFull } from "../base/space.ts";
import { BucketLease, type BucketSettings } from "./bucket_lease.ts";
import { readingAhead } from "./read_ahead.ts";
import type { Inspection, RepairingBackend } from "./with_parity.ts";

/** Remembers why a bucket could not be used, for the status and the alert. */
export class BucketHealth {
  problem?: LarderError;
  /** A problem has come or gone. */
  readonly changed = new Emitter();
  /** The bucket has refused a change, and has taken none since. */
  #refusesChanges = false;

  /** A read that works does not show that writes do, so it ends only a problem of reaching it. */
  async watch<Result>(work: () => Promise<Result>, { isRead = false } = {}): Promise<Result> {
    const before = this.problem?.code;
    try {
      const result = await work();
      const isMended = !isRead || this.problem?.code === "unavailable";
      if (isMended && !this.#refusesChanges) this.problem = undefined;
      return result;
    } catch (error) {
      // Reading one object says nothing of the key: its header may be what is damaged.
      if (isRead && hasCode(error, "damaged", "wrong-key")) {
        throw new LarderError("damaged", error.message, error.hint);
      }
      const hint = "Backups go on into the hot tier, and this is tried again.";
      this.problem = error instanceof LarderError
        ? error
        : new LarderError("cold-store", causeOf(error), hint, { cause: error });
      throw this.problem;
    } finally {
      if (this.problem?.code !== before) this.changed.emit();
    }
  }

  /** Inside `watch`, for the very request that changes the bucket. */
  async watchChange<Result>(request: Promise<Result>): Promise<Result> {
    try {
      const result = await request;
      this.#refusesChanges = false;
      return result;
    } catch (error) {
      this.#refusesChanges = hasCode(error, "cold-store");
      throw error;
    }
  }
}

/** It takes the lease when it is first used, and tries again after failing. */
export class Bucket implements RepairingBackend {
  readonly health = new BucketHealth();
  readonly lease: BucketLease;
  readonly #packs: RepairingBackend;

  constructor(readonly settings: BucketSettings, disk: Disk) {
    this.lease = new BucketLease(settings, disk);
    this.#packs = readingAhead(settings.backend);
  }

  list(): Promise<Map<string, number>> {
    return this.health.watch(async () => {
      // Another server's packs must not get into this one's catalog.
      if (this.lease.isHeld) await this.lease.require();
      const sizes = await this.#packs.list();
      // The bucket has been found to be ours by then, and reading it needs no lease.
      await this.lease.acquire(sizes).catch((error) => isDiskFull(error) || Promise.reject(error));
      return sizes;
    });
  }

  put(name: string, bytes: Uint8Array): Promise<void> {
    return this.#change(() => this.#packs.put(name, bytes));
  }

  remove(name: string): Promise<void> {
    return this.#change(() => this.#packs.remove(name));
  }

  async get(name: string, offset: number, length: number): Promise<Uint8Array> {
    try {
      return await this.health.watch(() => this.#packs.get(name, offset, length), { isRead: true });
    } catch (error) {
      if (hasCode(error, "damaged")) await this.#requireRightBucket();
      throw error;
    }
  }

  /** A repair writes, so it needs the lease. */
  async inspect(name: string): Promise<Inspection> {
    await this.#requireRightBucket();
    const inspection = await this.health.watch(() => this.#packs.inspect(name), { isRead: true });
    return {
      ...inspection,
      protect: () => this.health.watch(inspection.protect, { isRead: true }),
    };
  }

  mayRepair(name: string): boolean {
    return this.#packs.mayRepair(name);
  }

  unprotected(): string[] {
    return this.#packs.unprotected();
  }

  /** A whole object, past the read-ahead. A failure counts as one of the write before it. */
  readBack(name: string, size: number): Promise<Uint8Array> {
    return this.health.watch(() => this.settings.backend.get(name, 0, size));
  }

  forget(name: string): void {
    this.#packs.forget?.(name);
  }

  #change(request: () => Promise<void>): Promise<void> {
    return this.health.watch(async () => {
      await this.lease.require();
      await this.health.watchChange(request());
    });
  }

  /** With a wrong key, prefix or endpoint every object looks damaged, and so does the owner's. */
  async #requireRightBucket(): Promise<void> {
    try {
      await this.health.watch(() => this.lease.require());
    } catch (error) {
      if (!(error instanceof LarderError) || error.code === "unavailable") throw error;
      throw new LarderError("cold-store", error.message, error.hint);
    }
  }
}
