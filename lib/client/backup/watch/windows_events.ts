/**
 * Windows's change events, straight from kernel32. `Deno.watchFs` will not do here: when the system's
 * buffer overflows it says nothing, and may stop watching for good.
 */
import { Buffer } from "node:buffer";
import { KiB, MiB } from "../../../core/limits.ts";
import { nativePath } from "../../fs/platform.ts";
import { escaped } from "../../fs/raw_paths.ts";
import type { Source } from "../../fs/source.ts";
import { statOrNothing } from "../../fs/stat.ts";
import type { ChangeEvents, ChangeListener } from "./events.ts";

const SYMBOLS = {
  CreateFileW: {
    parameters: ["buffer", "u32", "u32", "pointer", "u32", "u32", "pointer"],
    result: "i64",
  },
  ReadDirectoryChangesW: {
    parameters: ["i64", "buffer", "u32", "i32", "u32", "pointer", "buffer", "pointer"],
    result: "i32",
  },
  GetOverlappedResult: { parameters: ["i64", "buffer", "buffer", "i32"], result: "i32" },
  CancelIoEx: { parameters: ["i64", "buffer"], result: "i32" },
  CloseHandle: { parameters: ["i64"], result: "i32" },
} as const;

/** From the documentation of CreateFileW and ReadDirectoryChangesW. */
const FILE_LIST_DIRECTORY = 0x1;
const SHARE_ALL = 0x7;
const OPEN_EXISTING = 3;
const FILE_FLAG_BACKUP_SEMANTICS = 0x0200_0000;
const FILE_FLAG_OVERLAPPED = 0x4000_0000;
const INVALID_HANDLE = -1n;
/** Names of files and directories, attributes, size, time of the last write, and permissions. */
const CHANGES = 0x1 | 0x2 | 0x4 | 0x8 | 0x10 | 0x100;
/** An OVERLAPPED begins with two 64-bit fields: the request's status, and the bytes that it gave. */
const OVERLAPPED = { bytes: 32, status: 0, length: 8 };
const STATUS = { success: 0, pending: 0x103, overflow: 0x10C };
/** Offsets in a FILE_NOTIFY_INFORMATION. */
const EVENT = { next: 0, nameBytes: 8, name: 12 };

/** The system queues this much between two reads. A share refuses more than the second. */
const BUFFER_BYTES = [MiB, 64 * KiB];
const READ_EVERY_MS = 250;
/** Lets a flood of events not hold the event loop for ever. */
const MAX_READS_AT_ONCE = 32;

export class WindowsEvents implements ChangeEvents {
  readonly #kernel = Deno.dlopen("kernel32.dll", SYMBOLS);
  // The system writes to both while a request is pending.
  readonly #buffer = Buffer.from(new ArrayBuffer(BUFFER_BYTES[0]));
  readonly #overlapped = Buffer.from(new ArrayBuffer(OVERLAPPED.bytes));
  readonly #timer = setInterval(() => this.flush(), READ_EVERY_MS);
  /** Present while a request is pending or waits to be read. */
  #watch?: { handle: bigint; bufferBytes: number };
  #watchedFolder?: number | null;

  constructor(private readonly source: Source, private readonly listener: ChangeListener) {}

  /** The folder may have been replaced since the last whole scan, so each one starts a new watch. */
  watch(directory: string): void {
    if (directory !== "") return;
    this.#close();
    this.#watchedFolder = statOrNothing(this.source.root)?.ino;
    const path = Buffer.from(`${nativePath(this.source.root, "", "windows")}\0`, "utf16le");
    const flags = FILE_FLAG_BACKUP_SEMANTICS | FILE_FLAG_OVERLAPPED;
    const { CreateFileW: open } = this.#kernel.symbols;
    for (const bufferBytes of BUFFER_BYTES) {
      const handle = open(path, FILE_LIST_DIRECTORY, SHARE_ALL, null, OPEN_EXISTING, flags, null);
      if (handle !== INVALID_HANDLE && this.#request({ handle, bufferBytes })) return;
    }
    this.listener.failed("Windows cannot watch the folder.");
  }

  /** Asks for the next events. Closes the handle if that is refused. */
  #request(watch: { handle: bigint; bufferBytes: number }): boolean {
    const { ReadDirectoryChangesW: read, CloseHandle } = this.#kernel.symbols;
    const { handle, bufferBytes } = watch;
    const overlapped = this.#overlapped.fill(0);
    const isQueued = read(handle, this.#buffer, bufferBytes, 1, CHANGES, null, overlapped, null);
    if (!isQueued) CloseHandle(handle);
    this.#watch = isQueued ? watch : undefined;
    return isQueued !== 0;
  }

  flush(): void {
    // The handle follows a folder that is renamed, and no event tells of that.
    if (this.#watch && statOrNothing(this.source.root)?.ino !== this.#watchedFolder) {
      this.#close();
      this.listener.changed("");
    }
    for (let reads = 0; this.#watch && reads < MAX_READS_AT_ONCE; reads++) {
      const status = this.#overlapped.readUInt32LE(OVERLAPPED.status);
      if (status === STATUS.pending) return;
      // An overflow shows as a status of its own, or as a success with no bytes.
      const hasEvents = status === STATUS.success &&
        this.#overlapped.readUInt32LE(OVERLAPPED.length) > 0;
      if (hasEvents) this.#tell();
      // After any other failure, the scan of the whole folder starts a new watch.
      if (status !== STATUS.success && status !== STATUS.overflow) this.#close();
      const goesOn = this.#watch !== undefined && this.#request(this.#watch);
      if (!hasEvents || !goesOn) this.listener.changed("");
    }
  }

  #tell(): void {
    const buffer = this.#buffer;
    for (let at = 0, step = 1; step > 0; at += step) {
      const start = at + EVENT.name;
      const end = start + buffer.readUInt32LE(at + EVENT.nameBytes);
      const name = buffer.toString("utf16le", start, end);
      this.listener.changed(escaped(name.toWellFormed().replaceAll("\\", "/")));
      step = buffer.readUInt32LE(at + EVENT.next);
    }
  }

  #close(): void {
    if (!this.#watch) return;
    const { CancelIoEx, GetOverlappedResult, CloseHandle } = this.#kernel.symbols;
    const { handle } = this.#watch;
    this.#watch = undefined;
    // Waits until the system has let go of the buffers.
    if (CancelIoEx(handle, this.#overlapped)) {
      GetOverlappedResult(handle, this.#overlapped, new Uint8Array(4), 1);
    }
    CloseHandle(handle);
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    this.#close();
    this.#kernel.close();
  }
}
