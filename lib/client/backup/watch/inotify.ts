/**
 * Linux's change events, straight from libc. `Deno.watchFs` will not do here: it follows symlinks
 * out of the folder, and hangs when given thousands of directories one by one.
 */
import { Buffer } from "node:buffer";
import { systemCode } from "../../../core/errors.ts";
import { KiB } from "../../../core/limits.ts";
import { joinPath } from "../../../core/paths.ts";
import { nameFromBytes } from "../../../core/raw_names.ts";
import { callLibc, cPath, loadLibc, O } from "../../fs/libc.ts";
import type { Source } from "../../fs/source.ts";
import type { ChangeEvents, ChangeListener } from "./events.ts";
import { onTick } from "./ticks.ts";

/** From inotify(7). */
const IN = {
  MODIFY: 0x2,
  ATTRIB: 0x4,
  CLOSE_WRITE: 0x8,
  MOVED_FROM: 0x40,
  MOVED_TO: 0x80,
  CREATE: 0x100,
  DELETE: 0x200,
  DELETE_SELF: 0x400,
  MOVE_SELF: 0x800,
  Q_OVERFLOW: 0x4000,
  IGNORED: 0x8000,
  ONLYDIR: 0x100_0000,
  DONT_FOLLOW: 0x200_0000,
  EXCL_UNLINK: 0x400_0000,
};
const WATCH_MASK = IN.MODIFY | IN.ATTRIB | IN.CLOSE_WRITE | IN.MOVED_FROM | IN.MOVED_TO |
  IN.CREATE | IN.DELETE | IN.DELETE_SELF | IN.MOVE_SELF | IN.ONLYDIR | IN.DONT_FOLLOW |
  IN.EXCL_UNLINK;
/** An event is four 32-bit fields (watch, mask, cookie, length of the name) and then the name. */
const HEADER_BYTES = 16;

const READ_BYTES = 64 * KiB;
/** Holds the kernel's default queue, yet lets a flood of events not hold the event loop for ever. */
const MAX_READS_AT_ONCE = 32;

const NO_WATCHES = "The system's limit on watches, fs.inotify.max_user_watches, is reached.";

export class Inotify implements ChangeEvents {
  readonly #libc = loadLibc().symbols;
  readonly #descriptor = this.#libc.inotify_init1(O.NONBLOCK | O.CLOEXEC);
  readonly #buffer = Buffer.alloc(READ_BYTES);
  readonly #watches = new Map<number, { directory: string; sweep: number }>();
  /** The kernel queues events meanwhile, and says so if its queue overflows. */
  readonly #ticks = onTick(() => this.flush());
  #sweep = 0;

  constructor(private readonly source: Source, private readonly listener: ChangeListener) {
    if (this.#descriptor >= 0) return;
    listener.failed("The system's limit on watchers, fs.inotify.max_user_instances, is reached.");
  }

  watch(directory: string): void {
    if (directory === "") this.#sweep++;
    const path = cPath(this.source.absolute(directory));
    try {
      const watch = callLibc((libc) => libc.inotify_add_watch(this.#descriptor, path, WATCH_MASK));
      // A directory that has moved keeps its watch, which takes on the new path here.
      this.#watches.set(watch, { directory, sweep: this.#sweep });
    } catch (error) {
      // Any other failure means that it is gone or unreadable, which the scan finds out as well.
      if (["ENOSPC", "ENOMEM"].includes(systemCode(error) ?? "")) this.listener.failed(NO_WATCHES);
    }
  }

  sweep(): void {
    for (const [watch, { sweep }] of this.#watches) {
      if (sweep === this.#sweep) continue;
      this.#libc.inotify_rm_watch(this.#descriptor, watch);
      this.#watches.delete(watch);
    }
  }

  flush(): void {
    const buffer = this.#buffer;
    for (let reads = 0; reads < MAX_READS_AT_ONCE; reads++) {
      const length = this.#libc.read(this.#descriptor, buffer, BigInt(READ_BYTES));
      if (length <= 0) return;
      for (let at = 0; at < length;) {
        const start = at + HEADER_BYTES;
        const padded = buffer.subarray(start, start + buffer.readUInt32LE(at + 12));
        const name = nameFromBytes(padded.subarray(0, Math.max(padded.indexOf(0), 0)));
        this.#tell(buffer.readInt32LE(at), buffer.readUInt32LE(at + 4), name);
        at = start + padded.length;
      }
    }
  }

  #tell(watch: number, mask: number, name: string): void {
    if (mask & IN.Q_OVERFLOW) return this.listener.changed("");
    if (mask & IN.IGNORED) return void this.#watches.delete(watch);
    const directory = this.#watches.get(watch)?.directory;
    if (directory === undefined) return;
    this.listener.changed(joinPath(directory, name));
  }

  [Symbol.dispose](): void {
    this.#ticks[Symbol.dispose]();
    this.#libc.close(this.#descriptor);
  }
}
