import { basename, dirname, join } from "node:path";
import type { ChunkRef } from "../../core/chunks.ts";
import { LarderError, systemCode } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import { syncFile } from "../../system/fsync.ts";
import { writeAll } from "../../system/program.ts";
import { holdsChunk } from "../content/local_copy.ts";
import { applyMetadata, type Attributes } from "../fs/apply_metadata.ts";
import { LOCAL_FILE_SYSTEM } from "../fs/file_system.ts";
import { tempNameFor } from "../fs/local_names.ts";
import { escaped, usablePath } from "../fs/raw_paths.ts";
import { appendSparsely } from "../fs/sparse_file.ts";
import { renameWithRetry } from "./target.ts";

/** What is being fetched is closed to other users until it has its own mode. */
const PRIVATE_FILE = 0o600;

/** The file beside a target that `get` fills. One process holds it, and it outlives a kill. */
export class PartialFile implements Disposable {
  readonly #path: string;
  readonly #file: Deno.FsFile;
  #length: number;
  #isPlaced = false;

  constructor(private readonly target: string, isPrivate: boolean) {
    // Not the name that a restore of the same target would use, since that takes no lock.
    this.#path = join(dirname(target), tempNameFor(`get/${basename(target)}`));
    const file = openLocked(this.#path, isPrivate ? PRIVATE_FILE : undefined);
    if (!file) {
      throw new LarderError(
        "locked",
        `Another \`get\` is writing ${quoted(target)}.`,
        "Wait for it to end, or give another file name.",
      );
    }
    this.#file = file;
    this.#length = file.statSync().size;
  }

  get isEmpty(): boolean {
    return this.#length === 0;
  }

  has(chunk: ChunkRef, offset: number): boolean {
    return offset + chunk[1] <= this.#length && holdsChunk(this.#file, chunk, offset);
  }

  write(bytes: Uint8Array, offset: number): void {
    this.#file.seekSync(offset, Deno.SeekMode.Start);
    // Zeros may be skipped only where no older bytes would show through.
    if (offset >= this.#length) appendSparsely(this.#file, offset, bytes);
    else writeAll(this.#file, bytes);
    this.#length = Math.max(this.#length, offset + bytes.length);
  }

  /** Replaces the target in one step. Gives a warning if some attribute was refused. */
  place(size: number, attributes: Attributes): string | undefined {
    if (this.#length > size) this.#file.truncateSync(size);
    using usable = usablePath(escaped(this.#path));
    const warning = applyMetadata(usable, attributes, Deno.build.os);
    syncFile(this.#file, this.#path);
    if (!isAt(this.#path, this.#file)) throw new Error("its partial file was removed meanwhile");
    renameWithRetry(LOCAL_FILE_SYSTEM, escaped(this.#path), escaped(this.target));
    this.#isPlaced = true;
    return warning;
  }

  /** Keeps what was written, for a later run. */
  [Symbol.dispose](): void {
    using file = this.#file;
    if (!this.#isPlaced && this.isEmpty && isAt(this.#path, file)) {
      Deno.removeSync(this.#path);
    }
  }
}

/** Gives nothing if another process holds the file. */
function openLocked(path: string, mode: number | undefined): Deno.FsFile | undefined {
  const found = lstatIfThere(path);
  const isOurs = found?.isFile && (found.nlink ?? 1) === 1 &&
    (Deno.build.os === "windows" || found.uid === Deno.uid());
  // Writing through a link would change some other file.
  if (found && !isOurs) Deno.removeSync(path);
  let file: Deno.FsFile;
  try {
    file = Deno.openSync(path, { read: true, write: true, createNew: !isOurs, mode });
  } catch (error) {
    const code = systemCode(error);
    if (code === (isOurs ? "ENOENT" : "EEXIST")) return undefined;
    if (!isOurs || code !== "EACCES" || (found.mode! & PRIVATE_FILE) === PRIVATE_FILE) throw error;
    // A run was killed between making it read-only and renaming it.
    Deno.chmodSync(path, PRIVATE_FILE);
    file = Deno.openSync(path, { read: true, write: true });
  }
  // Its last holder may have renamed it onto the target just before letting go.
  if (file.tryLockSync(true) && isAt(path, file)) return file;
  file.close();
  return undefined;
}

function isAt(path: string, file: Deno.FsFile): boolean {
  return lstatIfThere(path)?.ino === file.statSync().ino;
}

/** Does not follow a link. */
export function lstatIfThere(path: string): Deno.FileInfo | undefined {
  try {
    return Deno.lstatSync(path);
  } catch (error) {
    if (systemCode(error) === "ENOENT") return undefined;
    throw error;
  }
}
