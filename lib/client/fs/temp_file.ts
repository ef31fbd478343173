/** The one way in which the client writes a file: under a temporary name, which is then renamed. */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { basename, dirname, sep } from "node:path";
import { systemCode } from "../../core/errors.ts";
import { KiB } from "../../core/limits.ts";
import { nameOf } from "../../core/paths.ts";
import { syncFile } from "../../system/fsync.ts";
import { writeAll } from "../../system/program.ts";
import { type FileSystem, LOCAL_FILE_SYSTEM, readFully } from "./file_system.ts";
import type { Platform } from "./platform.ts";
import { applyMetadata, type ListedMetadata, type PutBackOptions } from "./put_back.ts";
import { escaped } from "./raw_paths.ts";

/** What is being written is closed to other users until it has its own mode. */
const PRIVATE_FILE = 0o600;
/** The usual block of a file system, and so the smallest hole. */
const BLOCK_BYTES = 4 * KiB;
const ZEROS = Buffer.alloc(BLOCK_BYTES);
/** From here on, a write takes much longer than handing it to another thread. */
const MIN_BACKGROUND_BYTES = 512 * KiB;

export interface PlaceOptions extends PutBackOptions {
  metadata?: ListedMetadata;
  /** Needed if it replaces a file: a power cut must not cost both the old one and the new. */
  sync: boolean;
  rename(from: string): void;
}

/** Disposing keeps what was written, for a later run to go on with. */
export class TempFile implements Disposable {
  #position = 0;
  #isOpen = true;

  private constructor(
    private readonly fs: FileSystem,
    private readonly path: string,
    private readonly file: Deno.FsFile,
    public length = 0,
    private readonly isLocked = false,
  ) {}

  /** Fails if the name exists, so it never writes through a planted link. */
  static create(fs: FileSystem, path: string, isPrivate: boolean): TempFile {
    return new TempFile(fs, path, createFile(fs, path, isPrivate));
  }

  /** Goes on after the first bytes of a file of which `isOwnFile` holds. */
  static resume(fs: FileSystem, path: string, length: number): TempFile {
    const temp = new TempFile(fs, path, fs.open(path, { write: true }));
    try {
      temp.truncate(length);
      return temp;
    } catch (error) {
      temp.#close();
      throw error;
    }
  }

  /** Creates or resumes, as the file's only writer. Gives nothing if another process holds it. */
  static lock(fs: FileSystem, path: string, isPrivate: boolean): TempFile | undefined {
    const found = fs.lstat(path);
    const isOurs = found !== undefined && isOwnFile(found, fs.os);
    if (found && !isOurs) fs.remove(path);
    const access = { read: true, write: true };
    let file: Deno.FsFile;
    try {
      file = isOurs ? fs.open(path, access) : createFile(fs, path, isPrivate, true);
    } catch (error) {
      const code = systemCode(error);
      if (code === (isOurs ? "ENOENT" : "EEXIST")) return undefined;
      if (!isOurs || code !== "EACCES" || (found.mode! & PRIVATE_FILE) === PRIVATE_FILE) {
        throw error;
      }
      // A run was killed between making it read-only and renaming it.
      fs.setMode(path, PRIVATE_FILE);
      file = fs.open(path, access);
    }
    // Its last holder may have renamed it onto the target just before letting go.
    const isHeld = file.tryLockSync(true) && isAt(fs, path, file);
    return isHeld ? new TempFile(fs, path, file, file.statSync().size, true) : void file.close();
  }

  read(into: Uint8Array, offset: number): Uint8Array {
    this.#seek(offset);
    const bytes = readFully(this.file, into);
    this.#position += bytes.length;
    return bytes;
  }

  /**
   * Leaves holes for zeros. A long piece without holes is written in the background, while the next
   * is checked. That gives a promise, to be awaited before the file or the bytes are used again.
   */
  write(bytes: Uint8Array, offset: number): void | Promise<void> {
    // Zeros may be skipped only where no older bytes would show through.
    const runs = offset < this.length ? [{ start: 0, end: bytes.length }] : dataRuns(bytes, offset);
    const isDense = runs[0]?.start === 0 && runs[0].end === bytes.length;
    if (isDense && bytes.length >= MIN_BACKGROUND_BYTES) return this.#writeAsync(bytes, offset);
    for (const { start, end } of runs) {
      this.#seek(offset + start);
      writeAll(this.file, isDense ? bytes : bytes.subarray(start, end));
      this.#advance(end - start);
    }
    // A hole at the end counts only once the length says so, and a later run goes by the length.
    if (this.length < offset + bytes.length) this.truncate(offset + bytes.length);
  }

  async #writeAsync(bytes: Uint8Array, offset: number): Promise<void> {
    this.#seek(offset);
    for (let done = 0; done < bytes.length;) done += await this.file.write(bytes.subarray(done));
    this.#advance(bytes.length);
  }

  #seek(offset: number): void {
    if (offset !== this.#position) this.#position = this.file.seekSync(offset, Deno.SeekMode.Start);
  }

  #advance(written: number): void {
    this.#position += written;
    this.length = Math.max(this.length, this.#position);
  }

  truncate(length: number): void {
    this.file.truncateSync(length);
    this.length = length;
  }

  /** Gives the file its real name. Gives a warning for each attribute that it lacks. */
  moveIntoPlace({ metadata, sync, rename, ...options }: PlaceOptions): string[] {
    const { fs, path, file } = this;
    if (sync) syncFile(file, path);
    // Closing may move the file's time, but a lock must last until the rename.
    if (!this.isLocked) this.#close();
    const warnings = metadata ? applyMetadata(fs, path, metadata, { ...options, isNew: true }) : [];
    if (this.isLocked && !isAt(fs, path, file)) {
      throw new Error("its partial file was removed meanwhile");
    }
    rename(path);
    this.#close();
    return warnings;
  }

  discard(): void {
    this.#close();
    this.fs.removeQuietly(this.path);
  }

  #close(): void {
    if (this.#isOpen) this.file.close();
    this.#isOpen = false;
  }

  [Symbol.dispose](): void {
    const { fs, path, file } = this;
    // Removed under the lock, since the name may be another process's right after.
    if (this.#isOpen && this.isLocked && this.length === 0 && isAt(fs, path, file)) fs.remove(path);
    this.#close();
  }
}

/** Replaces a file in one step. Only its owner can read it. */
export async function writePrivateFile(path: string, text: string): Promise<void> {
  const [fs, place] = [LOCAL_FILE_SYSTEM, escaped(path)];
  const temp = TempFile.create(fs, `${place}.${crypto.randomUUID()}`, true);
  try {
    await temp.write(new TextEncoder().encode(text), 0);
    temp.moveIntoPlace({ sync: true, rename: (from) => fs.renameWithRetry(from, place) });
  } catch (error) {
    temp.discard();
    throw error;
  }
}

/** Short whatever the name's length, and the same in every run, so that a later run finds it. */
export function tempNameFor(name: string): string {
  return `.larder-${hash("sha256", name).slice(0, 16)}.part`;
}

export function hasTempName(path: string): boolean {
  return /^\.larder-[0-9a-f]{16}\.part$/i.test(nameOf(path));
}

/** Whether a file that was found may be written to. Through a link, that would change another. */
export function isOwnFile({ isFile, nlink, uid }: Deno.FileInfo, os: Platform): boolean {
  return isFile && (nlink ?? 1) === 1 && (os === "windows" || uid === Deno.uid());
}

/** The directory's name may be one that the runtime cannot spell. A temporary name never is. */
function createFile(fs: FileSystem, path: string, isPrivate: boolean, read = false): Deno.FsFile {
  using directory = fs.usablePath(dirname(path));
  const place = `${directory.path}${directory.path.endsWith(sep) ? "" : sep}${basename(path)}`;
  const mode = isPrivate ? PRIVATE_FILE : undefined;
  return Deno.openSync(place, { read, write: true, createNew: true, mode });
}

function isAt(fs: FileSystem, path: string, file: Deno.FsFile): boolean {
  return fs.lstat(path)?.ino === file.statSync().ino;
}

/** What lies between the blocks of zeros. Blocks are aligned in the file, and chunks are not. */
function dataRuns(bytes: Uint8Array, offset: number): { start: number; end: number }[] {
  const runs: { start: number; end: number }[] = [];
  for (let start = 0, end = 0; start < bytes.length; start = end) {
    end = Math.min(start + BLOCK_BYTES - (offset + start) % BLOCK_BYTES, bytes.length);
    const isZeros = bytes[start] === 0 && bytes[end - 1] === 0 &&
      ZEROS.subarray(0, end - start).equals(bytes.subarray(start, end));
    if (isZeros) continue;
    const last = runs.at(-1);
    if (last?.end === start) last.end = end;
    else runs.push({ start, end });
  }
  return runs;
}
