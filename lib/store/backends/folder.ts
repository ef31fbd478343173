/**
 * A mirror in a directory. It may be a slow disk, or a share that hangs, so unlike `Disk` no call
 * here holds the event loop, and each has a time limit. The objects lie in a folder inside the
 * directory, which only `make` creates. So no write can land in an empty mount point.
 */
import { dirname, join } from "node:path";
import { causeOf, LarderError, systemCode } from "../../core/errors.ts";
import { MiB, MINUTE, SECOND } from "../../core/limits.ts";
import { quoted } from "../../core/text.ts";
import { TEMPORARY } from "../../system/disk.ts";
import { syncDirectory, syncFileLater } from "../../system/fsync.ts";
import { meansDamage } from "../base/disk.ts";
import { type Backend, unreadableObject } from "./backend.ts";

export const MIRROR_FOLDER = "larder-mirror";
/** Enough for a disk to spin up. */
const ANSWER_MS = 30 * SECOND;
const SYNC_MS = 5 * MINUTE;
const STEP_BYTES = 4 * MiB;
/** The files that are looked at together in a listing. */
const STATS_AT_ONCE = 32;

export interface FolderBackend extends Backend {
  make(): Promise<void>;
}

export function folderBackend(directory: string, stopped: AbortSignal): FolderBackend {
  const root = join(directory, MIRROR_FOLDER);
  const writing = new Set<string>();
  /** What a crash left. It goes with the next change, since a listing must change nothing. */
  let leftovers: string[] = [];
  /** Each call that hangs takes a thread with it, so none follows until it has returned. */
  let hanging = 0;

  function inTime<Result>(call: () => Promise<Result>, ms = ANSWER_MS): Promise<Result> {
    stopped.throwIfAborted();
    if (hanging > 0) throw noAnswer(directory);
    const { promise, resolve, reject } = Promise.withResolvers<Result>();
    const running = call().then(resolve, reject);
    const timer = setTimeout(() => {
      hanging++;
      running.then(() => hanging--);
      reject(noAnswer(directory));
    }, ms);
    const stop = (): void => reject(stopped.reason);
    stopped.addEventListener("abort", stop);
    return promise.finally(() => {
      clearTimeout(timer);
      stopped.removeEventListener("abort", stop);
    });
  }

  async function unlessGone<Result>(call: () => Promise<Result>): Promise<Result | undefined> {
    try {
      return await inTime(call);
    } catch (error) {
      if (["ENOENT", "ENOTDIR"].includes(systemCode(error) ?? "")) return undefined;
      throw error;
    }
  }

  async function list(): Promise<Map<string, number>> {
    const entries = await unlessGone(() => Array.fromAsync(Deno.readDir(root))) ?? [];
    const names = entries.filter(({ isDirectory }) => !isDirectory).map(({ name }) => name);
    leftovers = names.filter((name) => name.endsWith(TEMPORARY));
    const objects = names.filter((name) => !name.endsWith(TEMPORARY)).sort();
    const sizes = new Map<string, number>();
    for (let at = 0; at < objects.length; at += STATS_AT_ONCE) {
      await Promise.all(
        objects.slice(at, at + STATS_AT_ONCE).map(async (name) => {
          const stat = await unlessGone(() => Deno.stat(join(root, name)));
          if (stat) sizes.set(name, stat.size);
        }),
      );
    }
    return sizes;
  }

  const unlink = (name: string): Promise<void> => unlessGone(() => Deno.remove(join(root, name)));

  async function removeLeftovers(): Promise<void> {
    for (const name of leftovers.splice(0)) if (!writing.has(name)) await unlink(name);
  }

  /** In the order of `writeDurably`. */
  async function put(name: string, bytes: Uint8Array): Promise<void> {
    await removeLeftovers();
    const temporary = name + TEMPORARY;
    const path = join(root, temporary);
    writing.add(temporary);
    try {
      {
        const options = { write: true, create: true, truncate: true, mode: 0o600 };
        using file = await inTime(() => Deno.open(path, options));
        for (let at = 0; at < bytes.length;) {
          // A copy, since a write that is given up on may outlast the caller's memory.
          at += await inTime(() => file.write(new Uint8Array(bytes.subarray(at, at + MiB))));
        }
        await inTime(() => syncFileLater(file, path), SYNC_MS);
      }
      await inTime(() => Deno.rename(path, join(root, name)));
    } catch (error) {
      await unlink(temporary).catch(() => {});
      throw error;
    } finally {
      writing.delete(temporary);
    }
    await inTime(() => syncDirectory(root), SYNC_MS);
  }

  async function get(name: string, offset: number, length: number): Promise<Uint8Array> {
    try {
      using file = await inTime(() => Deno.open(join(root, name)));
      const { size } = await inTime(() => file.stat());
      const bytes = new Uint8Array(Math.max(0, Math.min(length, size - offset)));
      await inTime(() => file.seek(offset, Deno.SeekMode.Start));
      let end = 0;
      for (let count = 1; count > 0 && end < bytes.length; end += count) {
        count = await inTime(() => file.read(bytes.subarray(end, end + STEP_BYTES))) ?? 0;
      }
      return bytes.subarray(0, end);
    } catch (error) {
      throw meansDamage(error) || systemCode(error) === "ENOTDIR" ? unreadableObject(name) : error;
    }
  }

  async function remove(name: string): Promise<void> {
    await removeLeftovers();
    await unlink(name);
    await inTime(() => syncDirectory(root), SYNC_MS);
  }

  async function make(): Promise<void> {
    await inTime(() => Deno.mkdir(root, { recursive: true, mode: 0o700 }));
    await inTime(() => syncDirectory(directory), SYNC_MS);
    // The one above may be closed to this user, who then has not changed it either.
    await inTime(() => syncDirectory(dirname(directory)), SYNC_MS).catch(() => {});
  }

  const explain = (error: unknown): never => {
    throw error instanceof LarderError || stopped.aborted ? error : unusable(directory, error);
  };
  return {
    list: () => list().catch(explain),
    put: (name, bytes) => put(name, bytes).catch(explain),
    get: (name, offset, length) => get(name, offset, length).catch(explain),
    remove: (name) => remove(name).catch(explain),
    make: () => make().catch(explain),
  };
}

function noAnswer(directory: string): LarderError {
  const hint = "Check the disk or the share. It catches up once it is back.";
  return new LarderError("unavailable", `The mirror ${quoted(directory)} does not answer.`, hint);
}

/** Without the system's code, which would pass for a fault of the server's own disk. */
function unusable(directory: string, error: unknown): LarderError {
  const [cause, hint] = ["ENOSPC", "EDQUOT"].includes(systemCode(error) ?? "")
    ? ["it is full", "Free some space on it, or run `larder-server mirror expire`."]
    : [causeOf(error), "Check the disk, and that the server's user may write to it."];
  return new LarderError("mirror", `Cannot use the mirror ${quoted(directory)}: ${cause}.`, hint);
}
