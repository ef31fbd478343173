import { LarderError } from "../../core/errors.ts";
import { MiB } from "../../core/limits.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { type Disk, meansDamage, prepareDirectory, writeDurably } from "../base/disk.ts";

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

export function localBackend(disk: Disk): Backend {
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
        const bytes = new Uint8Array(length);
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

export function unreadableObject(name: string): LarderError {
  return new LarderError(
    "damaged",
    `The cold pack ${name} is missing, cut short or unreadable.`,
    "Run `larder verify` to see which files are hurt.",
  );
}
