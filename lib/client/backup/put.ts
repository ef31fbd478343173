/** Stores one file or stream as a new version, outside any synced folder's passes. */
import { basename } from "node:path";
import type { Chunk } from "../../core/chunks.ts";
import { hasCode, LarderError } from "../../core/errors.ts";
import { requireAllowed } from "../../core/file_rules.ts";
import { pickMetadata } from "../../core/metadata.ts";
import { joinPath, parseTreePath, parseTypedPath, type TreePath } from "../../core/paths.ts";
import { pause } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import type { ChunkCodec } from "../content/codec.ts";
import type { Reporter } from "../content/progress.ts";
import { type FileOpener, type FileRead, FileReader } from "../content/read_file.ts";
import { PendingContent, type UploadApi, Uploader } from "../content/upload.ts";
import { abortable, pauseOrAbort } from "../fs/abort.ts";
import { readFully } from "../fs/file_system.ts";
import { readMetadata } from "../fs/metadata.ts";
import { escaped } from "../fs/raw_paths.ts";
import type { StampTrust } from "../fs/source.ts";
import { type Stat, statFromInfo } from "../fs/stat.ts";
import type { Api } from "../remote/api.ts";

/** A file that changed while it was read is read again after each of these pauses. */
const RETRY_PAUSES_MS = [100, 500, 2000];
/** Ctrl-C also ends the program that feeds a pipe, and that end may be seen before the signal. */
const SIGNAL_GRACE_MS = 100;

export interface PutOptions {
  api: UploadApi & Pick<Api, "entry" | "whoami" | "rules">;
  codec: ChunkCodec;
  reporter: Reporter;
  signal: AbortSignal;
  /** Where it goes, as typed. */
  remote?: string;
  connections: number;
}

type Input = Pick<Deno.FsFile, "read">;
type Sent = Pick<FileRead, "metadata" | "size" | "etag">;

/** The user named the file, so links are followed, and a failure is the system's own error. */
const NAMED_FILES: FileOpener = {
  open(path) {
    const file = Deno.openSync(path);
    const stat = (): Stat => statFromInfo(file.statSync(), Deno.build.os);
    const read = (into: Uint8Array, position: number): Uint8Array => {
      file.seekSync(position, Deno.SeekMode.Start);
      return readFully(file, into);
    };
    const prepare = (): StampTrust => "trusted";
    return { before: stat(), stat, read, prepare, [Symbol.dispose]: () => file.close() };
  },
  // An upload has no owner.
  metadata: (kind, path, stat) =>
    readMetadata(kind, escaped(Deno.realPathSync(path)), {
      ...stat,
      uid: undefined,
      gid: undefined,
    }),
};

/** `input` is a stream, or the absolute path of anything but a directory. */
export async function put(
  input: string | Input,
  { api, codec, reporter, signal, remote, connections }: PutOptions,
): Promise<{ path: TreePath; size: number; etag: string; sentBytes: number }> {
  const name = typeof input === "string" ? escaped(basename(input)) : undefined;
  const path = await destinationOf(api, remote, name);
  const rules = await api.rules();
  requireAllowed(rules, { path });
  let sentBytes = 0;
  const reader = new FileReader(NAMED_FILES, codec, signal);
  using progress = reporter.startProgress("Sending");
  const onSent = (bytes: number): void => void (sentBytes += bytes);
  await using uploader = new Uploader(api, { signal, batchesInFlight: connections, onSent });
  let content = new PendingContent();
  const sink = (chunk: Chunk): Promise<void> => {
    progress.advance(0, chunk.bytes.length);
    return uploader.addChunk(content, chunk);
  };

  /** Each batch stays in memory until the server has it, since a stream cannot be read again. */
  const sendStream = async (stream: Input): Promise<Sent> => {
    let size = 0;
    const { etag } = await reader.readStream(async (into) => {
      const count = await abortable(stream.read(into), signal);
      requireAllowed(rules, { path, size: size += count ?? 0 });
      return count;
    }, sink);
    await Promise.all([uploader.finish(), pause(SIGNAL_GRACE_MS, signal)]);
    signal.throwIfAborted();
    return { size, etag, metadata: { kind: "file", mtime: Date.now() } };
  };

  /** Sends one state of a regular file, or fails. Anything else can be read only once. */
  const sendFile = async (file: string, tries = 0): Promise<Sent> => {
    const { isFile, size } = Deno.statSync(file);
    content = new PendingContent(path);
    if (!isFile) {
      using stream = await abortable(Deno.open(file), signal);
      return await sendStream(stream);
    }
    progress.expect(0, size);
    const read = await reader.read({ path: file, maxSize: rules.maxFileSize, strict: true }, sink);
    progress.expect(0, content.bytes - size);
    if (read.outcome === "too-large") requireAllowed(rules, { path, size: read.size });
    if (read.outcome === "read" && !read.metadata.unstable) return read;
    if (tries === RETRY_PAUSES_MS.length) throw keptChanging(file);
    progress.log(`${quoted(file)} changed while it was read. Reading it again.`);
    await pauseOrAbort(RETRY_PAUSES_MS[tries], signal);
    return await sendFile(file, tries + 1);
  };

  const sending = typeof input === "string" ? sendFile(input) : sendStream(input);
  const { metadata, size, etag } = await sending;
  if (metadata.lacks) progress.log(`${quoted(path)}: ${metadata.lacks}.`);
  await uploader.addChange({ path, ...pickMetadata(metadata), ...content.list });
  await uploader.finish();
  return { path, size, etag, sentBytes };
}

function keptChanging(file: string): LarderError {
  return new LarderError(
    "local-file",
    `${quoted(file)} kept changing while it was read, so nothing was stored.`,
    "Run the command again when it is at rest, or send a copy of it.",
  );
}

/** The path that a file gets, by the rules of `cp`. Standard input has no name of its own. */
async function destinationOf(
  api: PutOptions["api"],
  remote?: string,
  name?: string,
): Promise<TreePath> {
  if (remote === "") {
    throw new LarderError("usage", "The remote is empty.", "Give a path, or leave it out.");
  }
  if (remote !== undefined && !remote.endsWith("/")) {
    const path = parseTypedPath(remote);
    if (!await isDirectory(api, path)) return path;
  }
  if (name === undefined) {
    throw new LarderError(
      "usage",
      "Standard input needs a file name on the server.",
      "Give one, as in: larder put - dumps/db.sql",
    );
  }
  const directory = remote === undefined ? (await api.whoami()).prefix : parseTypedPath(remote);
  const path = parseTreePath(joinPath(directory, name));
  if (!await isDirectory(api, path)) return path;
  throw new LarderError(
    "conflict",
    `${quoted(path)} is a directory on the server.`,
    "Give the file another name there. Nothing was stored.",
  );
}

async function isDirectory(api: Pick<Api, "entry">, path: TreePath): Promise<boolean> {
  try {
    return (await api.entry(path))?.kind === "directory";
  } catch (error) {
    if (hasCode(error, "not-found")) return false;
    throw error;
  }
}
