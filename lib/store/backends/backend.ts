/**
 * A backend stores named objects, and knows nothing of what is in them. There are three: the data
 * directory's `cold/`, here, a mirror's folder, and S3. All else wraps one, from the inside out:
 * `retrying`, `withParity`, `encrypted`, `readingAhead`, and last `Mirror`, which checks that it is
 * this server's. A new one implements `Backend`, passes tests/support/backend_suite.ts, and is
 * chosen in lib/server/mirrors/places.ts.
 */
import { hasCode, LarderError } from "../../core/errors.ts";
import { MiB } from "../../core/limits.ts";
import { pause, yieldIfDue } from "../../core/scheduling.ts";
import { type Disk, writeDurably } from "../../system/disk.ts";
import { meansDamage, prepareDirectory } from "../base/disk.ts";

/** Where cold packs live: named objects that are written whole and never changed. */
export interface Backend {
  /** Sizes by name. Call it before anything else. */
  list(): Promise<Map<string, number>>;
  /** When this returns the object is durable. It never shows in part. */
  put(name: string, bytes: Uint8Array): Promise<void>;
  /**
   * That range, in memory of its own, and less only where the object ends. Throws `damaged` if the
   * object is gone or unreadable, and anything else if the fault says nothing about the object.
   */
  get(name: string, offset: number, length: number): Promise<Uint8Array>;
  /** Does nothing if it is gone. */
  remove(name: string): Promise<void>;
  /** Makes the next read of an object go to where it is stored. */
  forget?(name: string): void;
}

const DIRECTORY = "cold";
/** Few, because someone may be waiting for a download. Housekeeping comes back by itself. */
const TRIES = 4;
const FIRST_BACKOFF_MS = 150;

export function directoryBackend(disk: Disk): Backend {
  const pathOf = (name: string): string => `${DIRECTORY}/${name}`;
  return {
    async list() {
      const names = await prepareDirectory(disk, DIRECTORY);
      return new Map(names.map((name) => [name, disk.sizeOf(pathOf(name))]));
    },

    put: (name, bytes) =>
      writeDurably(disk, pathOf(name), async (file) => {
        for (let at = 0; at < bytes.length; at += MiB, await yieldIfDue()) {
          file.write(bytes.subarray(at, at + MiB), at);
        }
      }),

    async get(name, offset, length) {
      await yieldIfDue();
      try {
        using file = disk.open(pathOf(name), "read");
        const bytes = new Uint8Array(Math.max(0, Math.min(length, file.size() - offset)));
        return bytes.subarray(0, file.read(bytes, offset));
      } catch (error) {
        throw meansDamage(error) ? unreadableObject(name) : error;
      }
    },

    async remove(name) {
      await disk.remove(pathOf(name));
      await disk.syncDirectory(DIRECTORY);
    },
  };
}

/** Tries a call again after a short pause if it failed with an error that `mayPass`. */
export function retrying(
  backend: Backend,
  mayPass: (error: unknown) => boolean,
  stopped: AbortSignal,
): Backend {
  async function retry<Result>(call: () => Promise<Result>): Promise<Result> {
    for (let tries = 1;; tries++) {
      try {
        return await call();
      } catch (error) {
        if (stopped.aborted || !mayPass(error) || tries === TRIES) throw error;
      }
      await pause(FIRST_BACKOFF_MS * 2 ** tries * (0.25 + Math.random() / 2), stopped);
    }
  }
  return {
    list: () => retry(() => backend.list()),
    put: (name, bytes) => retry(() => backend.put(name, bytes)),
    get: (name, offset, length) => retry(() => backend.get(name, offset, length)),
    remove: (name) => retry(() => backend.remove(name)),
  };
}

export function unreadableObject(name: string): LarderError {
  return new LarderError(
    "damaged",
    `The cold pack ${name} is missing, cut short or unreadable.`,
    "Run `larder verify` to see which files are hurt.",
  );
}

export function unlessDamaged<Result>(work: Promise<Result>): Promise<Result | undefined> {
  return work.catch((error) => hasCode(error, "damaged") ? undefined : Promise.reject(error));
}
