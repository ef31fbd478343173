/** Gets one version of one file from the server, into a file or a stream. */
import { basename, dirname, join } from "node:path";
import { BatchBuffer } from "../../core/buffers.ts";
import type { ChunkRef } from "../../core/chunks.ts";
import { hasCode, LarderError } from "../../core/errors.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { compareWithVersion, type ContentSource, downloadAll } from "../content/download.ts";
import type { Progress } from "../content/progress.ts";
import { abortable } from "../fs/abort.ts";
import { ifExists, LOCAL_FILE_SYSTEM } from "../fs/file_system.ts";
import { applyMetadata, type ListedMetadata, NOTES } from "../fs/put_back.ts";
import { escaped } from "../fs/raw_paths.ts";
import { TempFile, tempNameFor } from "../fs/temp_file.ts";
import type { Api } from "../remote/api.ts";

/** A file that is replaced faster than it can be fetched must still arrive, as one version. */
const MAX_CATCH_UPS = 3;
/** The file belongs to whoever fetches it, so its set-id bits would lend that user's rights. */
const PERMISSION_BITS = 0o777;

/** Which version is wanted. With neither field, the current one. */
export interface VersionSelector {
  /** ISO 8601. */
  at?: string;
  version?: number;
}

export interface GetOptions extends ContentSource {
  connections: number;
  progress: Progress;
  /** Gives the version that is wanted by now. */
  findAgain(): Promise<Entry>;
}

type Output = Pick<Deno.FsFile, "write">;

export interface GetResult {
  entry: Entry;
  /** The bytes that were not there already. */
  fetchedBytes: number;
  /** Present if the file is in place without some attribute. */
  warning?: string;
}

/** Fails unless that version is a file. `onNotice` hears if the moment has been pruned. */
export async function findFile(
  api: Pick<Api, "entry" | "version">,
  path: TreePath,
  { at, version }: VersionSelector,
  onNotice?: (notice: string) => void,
): Promise<Entry> {
  const entry = version === undefined
    ? await api.entry(path, at, onNotice)
    : await api.version(path, version);
  if (entry?.kind === "file") return entry;
  const kind = entry?.kind ?? "directory";
  throw kind === "deleted"
    ? new LarderError(
      "not-found",
      `That version records that ${quoted(path)} was deleted.`,
      "Choose an earlier one from `versions`.",
    )
    : new LarderError(
      "bad-request",
      `${quoted(path || "/")} is a ${kind}, and \`get\` fetches one file.`,
      "Use `restore` for it.",
    );
}

/** A path is absolute. A file is replaced, and a device or a pipe is written to. */
export async function get(
  entry: Entry,
  target: string | Output,
  options: GetOptions,
): Promise<GetResult> {
  if (typeof target !== "string") return await fetchToStream(entry, target, options);
  if (!ifExists(() => Deno.lstatSync(target))) {
    Deno.mkdirSync(dirname(target), { recursive: true });
    return await fetchToFile(entry, target, options);
  }
  if (Deno.statSync(target).isFile) {
    return await fetchToFile(entry, Deno.realPathSync(target), options);
  }
  using stream = await abortable(Deno.open(target, { write: true }), options.signal);
  return await fetchToStream(entry, stream, options);
}

/** Writes in order, and only chunks that have been checked. */
async function fetchToStream(
  entry: Entry,
  stream: Output,
  options: GetOptions,
): Promise<GetResult> {
  const write = async (bytes: Uint8Array): Promise<void> => {
    for (let written = 0; written < bytes.length;) {
      written += await abortable(stream.write(bytes.subarray(written)), options.signal);
    }
  };
  return { entry, fetchedBytes: await fetchContent(entry, options, write) };
}

async function fetchToFile(entry: Entry, target: string, options: GetOptions): Promise<GetResult> {
  const [fs, place] = [LOCAL_FILE_SYSTEM, escaped(target)];
  const present = fs.lstat(place);
  const metadataOf = (version: Entry): ListedMetadata => {
    const mode = version.mode ?? present?.mode ?? undefined;
    return { ...version, uid: undefined, xattrs: undefined, mode: mode && mode & PERMISSION_BITS };
  };
  using temp = lockTempFile(target, metadataOf(entry).mode !== undefined);
  if (temp.length === 0 && present?.size === entry.size && await holds(target, entry, options)) {
    return { entry, fetchedBytes: 0, warning: inOne(applyMetadata(fs, place, metadataOf(entry))) };
  }
  const has = ([id, size]: ChunkRef, offset: number): boolean => {
    if (offset + size > temp.length) return false;
    using buffer = new BatchBuffer();
    return options.codec.matches(temp.read(buffer.bytes.subarray(0, size), offset), id);
  };
  let fetchedBytes = 0;
  for (let catchUps = 0;; catchUps++) {
    fetchedBytes += await fetchContent(entry, options, temp.write.bind(temp), has);
    if (catchUps === MAX_CATCH_UPS) break;
    const fetched = entry;
    entry = await options.findAgain().catch((error) => {
      if (hasCode(error, "not-found", "bad-request")) return fetched;
      throw error;
    });
    if (entry.etag === fetched.etag) break;
    options.progress.log(`${quoted(entry.path)} changed on the server. Getting the new version.`);
  }
  if (temp.length > entry.size) temp.truncate(entry.size);
  const rename = (from: string): void => fs.renameWithRetry(from, place);
  const warnings = temp.moveIntoPlace({ metadata: metadataOf(entry), sync: true, rename });
  return { entry, fetchedBytes, warning: inOne(warnings) };
}

function inOne(warnings: string[]): string | undefined {
  return warnings.filter((warning) => !NOTES.has(warning)).join(", and ") || undefined;
}

function lockTempFile(target: string, isPrivate: boolean): TempFile {
  // Not the name that a restore of the same target would use, since that takes no lock.
  const path = join(dirname(target), tempNameFor(`get/${basename(target)}`));
  const temp = TempFile.lock(LOCAL_FILE_SYSTEM, escaped(path), isPrivate);
  if (temp) return temp;
  throw new LarderError(
    "locked",
    `Another \`get\` is writing ${quoted(target)}.`,
    "Wait for it to end, or give another file name.",
  );
}

async function holds(path: string, entry: Entry, source: ContentSource): Promise<boolean> {
  try {
    using file = Deno.openSync(path);
    return (await compareWithVersion(file, entry, source)).isComplete;
  } catch (error) {
    if (error instanceof Deno.errors.PermissionDenied) return false;
    throw error;
  }
}

/** Gives the count of bytes written. */
async function fetchContent(
  entry: Entry,
  options: GetOptions,
  write: (bytes: Uint8Array, offset: number) => void | Promise<void>,
  has?: (chunk: ChunkRef, offset: number) => boolean,
): Promise<number> {
  const { connections, progress } = options;
  let written = 0;
  progress.expect(0, entry.size);
  await downloadAll(options, [{ entry, from: 0 }], {
    has(chunk, offset) {
      const isThere = has?.(chunk, offset) ?? false;
      if (isThere) progress.expect(0, -chunk[1]);
      return isThere;
    },
    async write(_job, bytes, offset) {
      await write(bytes, offset);
      written += bytes.length;
      progress.advance(0, bytes.length);
    },
    finish() {},
    fail(_job, error) {
      throw error;
    },
  }, connections);
  return written;
}
