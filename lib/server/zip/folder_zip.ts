/** A directory of the tree as a ZIP that is made while it is read. */
import { Buffer, isUtf8 } from "node:buffer";
import { modeWithoutAcl } from "../../core/acl.ts";
import { gapLines } from "../../core/gaps.ts";
import { KiB, SECOND } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Entry, FolderGaps } from "../../core/protocol.ts";
import { nameToBytes } from "../../core/raw_names.ts";
import type { Store } from "../../store/store.ts";
import { watchGarbage } from "../http/garbage.ts";
import { contentsOf } from "./contents.ts";
import { type EntryOptions, LongZip } from "./long_zip.ts";
import { entryName, topFolderOf } from "./names.ts";

/** zip.js queues a few pieces of a file, and gives headers in pieces too small to send alone. */
const PIECE_BYTES = 64 * KiB;
/** Whoever unpacks the ZIP owns the files, so set-id bits would lend that user's rights. */
const PERMISSION_BITS = 0o777;
const SYMLINK_MODE = 0o120777;
const UNIX_TIME_FIELD = 0x5455;

interface ZipOptions {
  standIns?: boolean;
  /** Named in a file beside the folder. */
  gaps?: FolderGaps[];
}

/** Pieces for `streamedBody`. Without `at`, the ZIP holds an empty folder. */
export async function* folderZip(
  store: Store,
  path: TreePath,
  at: number | undefined,
  options: ZipOptions = {},
): AsyncGenerator<Uint8Array> {
  using _watch = watchGarbage();
  const { readable, writable } = new TransformStream<Uint8Array, Uint8Array>();
  const writer = writable.getWriter();
  const writing = writeFolder(store, path, at, options, (bytes) => writer.write(bytes))
    .then(() => writer.close())
    .catch((error) => writer.abort(error));
  try {
    yield* gathered(readable);
  } finally {
    // Leaving early has cancelled the stream, which fails the next write.
    await writing;
  }
}

async function writeFolder(
  store: Store,
  path: TreePath,
  at: number | undefined,
  { standIns = false, gaps = [] }: ZipOptions,
  send: (bytes: Uint8Array) => Promise<void>,
): Promise<void> {
  using zip = new LongZip(send);
  if (path === "" || at === undefined) {
    const top = topFolderOf(path);
    await zip.add(top, undefined, { ...naming(top), directory: true });
  }
  for await (const entry of at === undefined ? [] : contentsOf(store.tree, path, at, standIns)) {
    await addEntry(zip, store, entryName(path, entry.path), entry);
  }
  if (gaps.length > 0) {
    const name = `${topFolderOf(path).slice(0, 50).toWellFormed()} is not whole.txt`;
    const lines = gaps.flatMap((each) => gapLines(each, () => "Choose it in the timeline."));
    const text = Buffer.from(`${lines.join("\n")}\n`);
    await zip.add(name, { readable: ReadableStream.from([text]), size: text.length }, naming(name));
  }
  await zip.finish();
}

async function addEntry(zip: LongZip, store: Store, name: string, entry: Entry): Promise<void> {
  const options = { ...naming(name), ...dating(new Date(entry.mtime)) };
  const { kind, size, mode = kind === "directory" ? 0o755 : 0o644 } = entry;
  if (kind === "symlink") {
    const target = nameToBytes(entry.target ?? "");
    const content = { readable: ReadableStream.from([target]), size: target.length };
    return await zip.add(name, content, { ...options, unixMode: SYMLINK_MODE });
  }
  const unixMode = modeWithoutAcl(mode, entry.acl) & PERMISSION_BITS;
  if (size === 0) {
    return await zip.add(name, undefined, {
      ...options,
      unixMode,
      directory: kind === "directory",
    });
  }
  using file = store.reader.open(entry, { rewarm: false });
  const pieces = copied(file.read(0, size));
  try {
    await zip.add(name, { readable: ReadableStream.from(pieces), size }, { ...options, unixMode });
  } finally {
    await pieces.return(undefined);
  }
}

function naming(name: string): EntryOptions {
  return { encodeText: nameToBytes, useUnicodeFileNames: isUtf8(nameToBytes(name)) };
}

/** From 2038 on, zip.js gives only the NTFS time. unzip needs the Unix one, read as unsigned. */
function dating(lastModDate: Date): EntryOptions {
  const seconds = Math.floor(lastModDate.getTime() / SECOND);
  if (seconds < 2 ** 31 || seconds >= 2 ** 32) return { lastModDate, ntfsTimestamp: true };
  const field = Buffer.of(1, 0, 0, 0, 0);
  field.writeUint32LE(seconds, 1);
  return { lastModDate, ntfsTimestamp: true, extraField: new Map([[UNIX_TIME_FIELD, field]]) };
}

/** The reader reuses its memory while zip.js still has it queued. */
async function* copied(pieces: AsyncGenerator<Uint8Array>): AsyncGenerator<Uint8Array> {
  for await (const piece of pieces) {
    for (let at = 0; at < piece.length; at += PIECE_BYTES) {
      yield new Uint8Array(piece.subarray(at, at + PIECE_BYTES));
    }
  }
}

async function* gathered(pieces: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const buffer = new Uint8Array(4 * PIECE_BYTES);
  let length = 0;
  for await (const piece of pieces) {
    if (length + piece.length > buffer.length) {
      if (length > 0) yield buffer.subarray(0, length);
      length = 0;
    }
    if (piece.length > buffer.length) yield piece;
    else {
      buffer.set(piece, length);
      length += piece.length;
    }
  }
  yield buffer.subarray(0, length);
}
