/**
 * Reaches paths that may not be UTF-8, which the runtime cannot name. Paths, names
 * and targets are in the form of `core/raw_names.ts`. Any path will do: libc is loaded only for a
 * call that needs it. Failures carry an `errno` name as `code`, which is EILSEQ outside Linux.
 */
import { Buffer, isUtf8 } from "node:buffer";
import { hasRawBytes, nameFromBytes, nameToBytes } from "../../core/raw_names.ts";
import { callLibc, cPath, libcIfAny, O } from "./libc.ts";

const SYS_GETDENTS64 = Deno.build.arch === "aarch64" ? 61n : 217n;
/** Offsets in an entry from getdents64(2). */
const ENTRY = { length: 16, type: 18, name: 19 };
const TYPE = { unknown: 0, directory: 4 };
/** Holds the longest link target, and many entries of a directory. */
const BUFFER_BYTES = 32 * 1024;

/** Brings text from the runtime or the user, which may hold an escape character, into this form. */
export function escaped(text: string): string {
  return hasRawBytes(text) ? nameFromBytes(Buffer.from(text)) : text;
}

/** The path as the runtime takes it. Nothing if it is not UTF-8. */
export function plainPath(path: string): string | undefined {
  if (!hasRawBytes(path)) return path;
  const bytes = Buffer.from(nameToBytes(path));
  return isUtf8(bytes) ? bytes.toString() : undefined;
}

export interface UsablePath extends Disposable {
  path: string;
  /**
   * Whether `path` is a handle in /proc. Calls that follow links (stat, open, chmod, chown, utime)
   * then reach the very thing, even a symlink, and those that do not (lstat) see only the handle.
   */
  isHandle: boolean;
}

/** A way for the runtime's own calls to reach something that exists. */
export function usablePath(path: string): UsablePath {
  const plain = plainPath(path);
  if (plain !== undefined) return { path: plain, isHandle: false, [Symbol.dispose]() {} };
  return openHandle(path, O.PATH | O.NOFOLLOW);
}

function openHandle(path: string, flags: number): UsablePath & { descriptor: number } {
  const descriptor = callLibc((libc) => libc.open(cPath(path), flags | O.CLOEXEC));
  return {
    descriptor,
    path: `/proc/self/fd/${descriptor}`,
    isHandle: true,
    [Symbol.dispose]: () => void callLibc((libc) => libc.close(descriptor)),
  };
}

export function lstat(path: string): Deno.FileInfo {
  if (!hasRawBytes(path)) return lstatPlain(path);
  using usable = usablePath(path);
  return usable.isHandle ? Deno.statSync(usable.path) : lstatPlain(usable.path);
}

/**
 * On Windows the runtime calls every reparse point a symlink, also a OneDrive file or a deduplicated
 * one. Of those that it also calls a file or a directory, only one with a target is a link.
 */
function lstatPlain(path: string): Deno.FileInfo {
  const info = Deno.lstatSync(path);
  if (!info.isSymlink || !(info.isFile || info.isDirectory)) return info;
  try {
    Deno.readLinkSync(path);
    return { ...info, isFile: false, isDirectory: false };
  } catch {
    return { ...info, isSymlink: false };
  }
}

/** For each name, whether it is a directory. Nothing where only a `stat` can tell. */
export type Listing = Map<string, boolean | undefined>;

const entries = Buffer.from(new ArrayBuffer(BUFFER_BYTES));

/** In no order. The runtime's synchronous calls would hide a read error, and give a short list. */
export async function listDirectory(directory: string): Promise<Listing> {
  const listing: Listing = new Map();
  const plain = libcIfAny() ? undefined : plainPath(directory);
  if (plain !== undefined) {
    for await (const { name, isDirectory, isSymlink } of Deno.readDir(plain)) {
      listing.set(escaped(name), isSymlink ? undefined : isDirectory);
    }
    return listing;
  }
  using handle = openHandle(directory, O.DIRECTORY);
  while (true) {
    const length = callLibc((libc) =>
      libc.getdents64(SYS_GETDENTS64, handle.descriptor, entries, BigInt(BUFFER_BYTES))
    );
    if (length === 0) return listing;
    for (let at = 0; at < length; at += entries.readUInt16LE(at + ENTRY.length)) {
      const [name, type] = [nameAt(at + ENTRY.name), entries[at + ENTRY.type]];
      if (name === "." || name === "..") continue;
      listing.set(name, type === TYPE.unknown ? undefined : type === TYPE.directory);
    }
  }
}

/** Nearly all names are ASCII, and a decoder costs several times as much as this. */
function nameAt(start: number): string {
  const codes: number[] = [];
  for (let at = start; entries[at] !== 0; at++) {
    if (entries[at] > 0x7F) return nameFromBytes(entries.subarray(start, entries.indexOf(0, at)));
    codes.push(entries[at]);
  }
  return String.fromCharCode.apply(null, codes);
}

export function readLink(path: string): string {
  const plain = plainPath(path);
  try {
    const target = plain === undefined ? undefined : escaped(Deno.readLinkSync(plain));
    if (target !== undefined && (Deno.build.os !== "linux" || !target.includes("\uFFFD"))) {
      return target;
    }
  } catch (error) {
    if (!(error instanceof Deno.errors.InvalidData)) throw error;
  }
  const buffer = new Uint8Array(BUFFER_BYTES);
  const length = callLibc((libc) => libc.readlink(cPath(path), buffer, BigInt(BUFFER_BYTES)));
  return nameFromBytes(buffer.subarray(0, length));
}
