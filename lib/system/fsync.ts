/**
 * Makes files and directories durable. On macOS the runtime asks for F_FULLFSYNC, which also empties
 * the drive's own cache. SMB and exFAT refuse that, and then a plain fsync(2) is the most they offer.
 */
import * as fs from "node:fs";
import { promisify } from "node:util";
import { systemCode } from "../core/errors.ts";

const fdatasync = promisify(fs.fdatasync);

/** ENOTSUP and EOPNOTSUPP as macOS numbers them, which the runtime has no name for. */
const UNSUPPORTED_ON_MACOS = /\(os error (45|102)\)|not supported|inappropriate ioctl/i;

let libSystem: { fsync(descriptor: number): number } | undefined;

/** Only these may be passed over. After a real failure, a second sync would falsely succeed. */
function isUnsupported(error: unknown): boolean {
  return ["ENOTSUP", "EOPNOTSUPP", "ENOTTY", "EINVAL"].includes(systemCode(error) ?? "") ||
    (Deno.build.os === "darwin" && UNSUPPORTED_ON_MACOS.test(String(error)));
}

function hasFallback(error: unknown): boolean {
  return Deno.build.os === "darwin" && isUnsupported(error);
}

function plainFsync(descriptor: number): boolean {
  libSystem ??= Deno.dlopen("/usr/lib/libSystem.B.dylib", {
    fsync: { parameters: ["i32"], result: "i32" },
  }).symbols;
  return libSystem.fsync(descriptor) === 0;
}

/** The runtime's own files do not show their descriptor. Any descriptor of a file syncs all of it. */
function plainFsyncAt(path: string): boolean {
  const descriptor = fs.openSync(path, "r");
  try {
    return plainFsync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

/** For a descriptor from `node:fs`. Covers content and size, but not the file's name. */
export async function syncDescriptor(descriptor: number): Promise<void> {
  try {
    await fdatasync(descriptor);
  } catch (error) {
    if (!hasFallback(error) || !plainFsync(descriptor)) throw error;
  }
}

/** `path` is where the open file is now. */
export function syncFile(file: Deno.FsFile, path: string): void {
  try {
    file.syncSync();
  } catch (error) {
    if (!hasFallback(error) || !plainFsyncAt(path)) throw error;
  }
}

/** The same without holding the event loop. */
export async function syncFileLater(file: Deno.FsFile, path: string): Promise<void> {
  try {
    await file.sync();
  } catch (error) {
    if (!hasFallback(error) || !plainFsyncAt(path)) throw error;
  }
}

/** Covers the creations, renames and removals in a directory. */
export async function syncDirectory(path: string): Promise<void> {
  // Windows cannot open a directory. NTFS logs changes of names by itself.
  if (Deno.build.os === "windows") return;
  using directory = await Deno.open(path);
  try {
    await directory.sync();
  } catch (error) {
    // Some network file systems have no way at all to sync a directory.
    if (!isUnsupported(error)) throw error;
    if (hasFallback(error)) plainFsyncAt(path);
  }
}
