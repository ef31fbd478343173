/** Gets one file from the server into a file or a stream. */
import { hasCode } from "../../core/errors.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import type { Progress } from "../cli/progress.ts";
import { type ChunkSource, type Download, downloadAll } from "../content/download.ts";
import { compareWithVersion } from "../content/local_copy.ts";
import { abortable } from "../fs/abort.ts";
import { applyMetadata, type Attributes } from "../fs/apply_metadata.ts";
import { escaped, usablePath } from "../fs/raw_paths.ts";
import { lstatIfThere, PartialFile } from "./partial_file.ts";

/** A file that is replaced faster than it can be fetched must still arrive, as one version. */
const MAX_CATCH_UPS = 3;
/** The file belongs to whoever fetches it, so its set-id bits would lend that user's rights. */
const PERMISSION_BITS = 0o777;

export interface Fetching {
  source: ChunkSource;
  connections: number;
  progress: Progress;
  signal: AbortSignal;
}

export interface Fetched {
  entry: Entry;
  /** The bytes that were not there already. */
  fetchedBytes: number;
  /** Present if the file is in place without some attribute. */
  warning?: string;
}

/** Writes in order, and only chunks that have been checked. */
export async function fetchToStream(
  entry: Entry,
  stream: Pick<Deno.FsFile, "write">,
  fetching: Fetching,
): Promise<Fetched> {
  const write = async (bytes: Uint8Array): Promise<void> => {
    for (let written = 0; written < bytes.length;) {
      written += await abortable(stream.write(bytes.subarray(written)), fetching.signal);
    }
  };
  return { entry, fetchedBytes: await fetchContent(entry, { write }, fetching) };
}

/** `lookAgain` gives the version that is wanted by now. The target is a regular file, or absent. */
export async function fetchToFile(
  entry: Entry,
  lookAgain: () => Promise<Entry>,
  target: string,
  fetching: Fetching,
): Promise<Fetched> {
  const present = lstatIfThere(target);
  const attributesOf = ({ kind, mtime, mode = present?.mode ?? undefined }: Entry): Attributes => (
    { kind, mtime, mode: mode === undefined ? undefined : mode & PERMISSION_BITS }
  );
  using partial = new PartialFile(target, attributesOf(entry).mode !== undefined);
  if (partial.isEmpty && present?.size === entry.size && await holds(target, entry, fetching)) {
    using usable = usablePath(escaped(target));
    const warning = applyMetadata(usable, attributesOf(entry), Deno.build.os);
    return { entry, fetchedBytes: 0, warning };
  }
  let fetchedBytes = 0;
  for (let catchUps = 0;; catchUps++) {
    fetchedBytes += await fetchContent(entry, partial, fetching);
    if (catchUps === MAX_CATCH_UPS) break;
    const fetched = entry;
    entry = await lookAgain().catch((error) => {
      if (hasCode(error, "not-found", "bad-request")) return fetched;
      throw error;
    });
    if (entry.etag === fetched.etag) break;
    fetching.progress.log(`${quoted(entry.path)} changed on the server. Getting the new version.`);
  }
  return { entry, fetchedBytes, warning: partial.place(entry.size, attributesOf(entry)) };
}

async function holds(path: string, entry: Entry, { source, signal }: Fetching): Promise<boolean> {
  try {
    using file = Deno.openSync(path);
    return (await compareWithVersion(file, entry, source, signal)).isComplete;
  } catch (error) {
    if (error instanceof Deno.errors.PermissionDenied) return false;
    throw error;
  }
}

/** Gives the count of bytes written. */
async function fetchContent(
  entry: Entry,
  sink: Pick<Download, "has" | "write">,
  { source, connections, progress, signal }: Fetching,
): Promise<number> {
  let written = 0;
  progress.expect(0, entry.size);
  async function* downloads(): AsyncGenerator<Download> {
    yield {
      entry,
      from: 0,
      has: (chunk, offset) => {
        signal.throwIfAborted();
        const isThere = sink.has?.(chunk, offset) ?? false;
        if (isThere) progress.expect(0, -chunk[1]);
        return isThere;
      },
      write: async (bytes, offset) => {
        await sink.write(bytes, offset);
        written += bytes.length;
        progress.advance(0, bytes.length);
      },
      finish: () => {},
      fail: (error) => {
        throw error;
      },
    };
  }
  await downloadAll(source, downloads(), signal, connections);
  return written;
}
