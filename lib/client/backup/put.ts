/** Gets the content of one file or stream to the server. Nothing here commits. */
import { Chunker } from "../../core/chunker.ts";
import { chunkIdOf } from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import { EtagBuilder } from "../../core/etag.ts";
import { MIN_CHUNK_BYTES } from "../../core/limits.ts";
import type { Metadata } from "../../core/metadata.ts";
import { pause, yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import type { Progress } from "../cli/progress.ts";
import { MODE_BITS } from "../fs/apply_metadata.ts";
import { haveSameStamp, NO_STAMP, type Stat, trustedStamp } from "../fs/stat.ts";
import { abortable } from "../fs/abort.ts";
import type { Uploaded, Uploader } from "../content/upload.ts";

/** A file that changed while it was read is read again after each of these pauses. */
const RETRY_PAUSES_MS = [100, 500, 2000];
/** Ctrl-C also ends the program that feeds a pipe, and that end may be seen before the signal. */
const SIGNAL_GRACE_MS = 100;

export interface Sending {
  uploader: Uploader;
  progress: Progress;
  signal: AbortSignal;
  /** Throws if the server would refuse a file of this size. */
  requireSize(size: number): void;
}

export interface SentContent extends Uploaded {
  metadata: Metadata;
}

/** For what can be read only once. Each batch stays in memory until the server has it. */
export async function sendStream(
  stream: Pick<Deno.FsFile, "read">,
  { uploader, progress, signal, requireSize }: Sending,
): Promise<SentContent> {
  let length = 0;
  const chunks = chunksOf(async (into) => {
    const count = await abortable(stream.read(into), signal);
    requireSize(length += count ?? 0);
    return count;
  });
  const uploaded = await uploader.addContent(chunks, (size) => progress.advance(0, size));
  await Promise.all([uploader.finish(), pause(SIGNAL_GRACE_MS, signal)]);
  signal.throwIfAborted();
  return { ...uploaded, metadata: { kind: "file", mtime: Date.now() } };
}

/** Gives one state of a regular file, or fails. */
export async function sendFile(path: string, sending: Sending): Promise<SentContent> {
  for (let tries = 0;; tries++) {
    using file = Deno.openSync(path);
    const sent = await sendIfSteady(file, sending);
    if (sent) return sent;
    if (tries === RETRY_PAUSES_MS.length) break;
    sending.progress.log(`${quoted(path)} changed while it was read. Reading it again.`);
    await pause(RETRY_PAUSES_MS[tries], sending.signal);
    sending.signal.throwIfAborted();
  }
  throw new LarderError(
    "local-file",
    `${quoted(path)} kept changing while it was read, so nothing was stored.`,
    "Run the command again when it is at rest, or send a copy of it.",
  );
}

async function sendIfSteady(file: Deno.FsFile, sending: Sending): Promise<SentContent | undefined> {
  const { uploader, progress, signal } = sending;
  const readAt = Date.now();
  const before = statOf(file);
  sending.requireSize(before.size);
  const isSteady = (): boolean => haveSameStamp(statOf(file), before);
  const readChunks = (): AsyncGenerator<Uint8Array> => {
    file.seekSync(0, Deno.SeekMode.Start);
    return chunksOf(async (into) => {
      await yieldIfDue();
      signal.throwIfAborted();
      return isSteady() ? file.readSync(into) : null;
    });
  };
  progress.expect(0, before.size);
  const uploaded = await uploader.addContent(readChunks(), (size) => progress.advance(0, size));
  progress.expect(0, uploaded.size - before.size);
  if (!isSteady() || uploaded.size < before.size) return undefined;
  // So soon after one change, the file's times may not show another. Only its content can.
  if (trustedStamp(before, readAt) === NO_STAMP) {
    const again = new EtagBuilder();
    for await (const chunk of readChunks()) again.add([chunkIdOf(chunk)]);
    if (again.finish() !== uploaded.etag) return undefined;
  }
  return { ...uploaded, metadata: { kind: "file", mtime: before.mtime, mode: before.mode } };
}

async function* chunksOf(
  read: (into: Uint8Array) => Promise<number | null>,
): AsyncGenerator<Uint8Array> {
  const chunker = new Chunker();
  const piece = new Uint8Array(MIN_CHUNK_BYTES);
  for (let count; (count = await read(piece)) !== null;) {
    yield* chunker.push(piece.subarray(0, count));
  }
  yield* chunker.end();
}

function statOf(file: Deno.FsFile): Stat {
  const { size, mtime, ctime, dev, ino, mode } = file.statSync();
  return {
    kind: "file",
    size,
    mtime: mtime?.getTime() ?? 0,
    ctime: (ctime ?? mtime)?.getTime() ?? 0,
    lacksCtime: ctime === null,
    device: dev,
    inode: ino ?? 0,
    mode: Deno.build.os === "windows" ? undefined : mode! & MODE_BITS,
  };
}
