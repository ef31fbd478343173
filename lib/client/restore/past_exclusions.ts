/** What a folder's ignore files excluded at an earlier moment. The backup has those files. */
import { Buffer } from "node:buffer";
import { hasCode } from "../../core/errors.ts";
import { directoriesAbove, isWithin, joinPath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import {
  CACHE_TAG,
  excluderOf,
  IGNORE_FILE,
  MAX_CONTROL_FILE_BYTES,
} from "../backup/exclusions.ts";
import type { FolderContext } from "../backup/folder.ts";
import { downloadAll } from "../content/download.ts";
import { Source, type StandIn } from "../fs/source.ts";
import type { RestorePlan } from "./plan.ts";

type Past = Pick<RestorePlan, "at" | "listing" | "place" | "remoteOf">;

/** A path counts as excluded if the rules for it cannot be fetched. */
export function pastExcluder(
  context: FolderContext,
  past: Past,
): (path: string, isDirectory: boolean) => Promise<boolean> {
  const { root, exclude = [] } = past.place.folder;
  const source = new Source(root);
  const excludes = excluderOf(source, exclude);
  const unknown = new Set<string>();
  return async (path, isDirectory) => {
    for (const directory of directoriesAbove(path)) {
      for (const file of [IGNORE_FILE, CACHE_TAG].map((name) => joinPath(directory, name))) {
        if (source.standIns.has(file)) continue;
        const entry = await pastEntry(context, past, file);
        const isRead = entry?.kind === "file" && entry.size <= MAX_CONTROL_FILE_BYTES;
        const bytes = isRead ? await contentOf(context, entry) : undefined;
        if (isRead && !bytes) unknown.add(directory);
        source.standIns.set(file, bytes && standInFor(bytes));
      }
      if (unknown.has(directory)) return true;
    }
    return excludes(path, isDirectory);
  };
}

async function pastEntry(
  { api }: FolderContext,
  past: Past,
  path: string,
): Promise<Entry | undefined> {
  if (isWithin(path, past.place.path)) return past.listing.get(path);
  try {
    return await api.entry(past.remoteOf(path), past.at);
  } catch (error) {
    if (hasCode(error, "not-found")) return undefined;
    throw error;
  }
}

/** Nothing if it is damaged. */
async function contentOf(context: FolderContext, entry: Entry): Promise<Buffer | undefined> {
  const bytes = Buffer.alloc(entry.size);
  let isWhole = false;
  await downloadAll(context, [{ entry, from: 0 }], {
    write: (_, piece, offset) => bytes.set(piece, offset),
    finish: () => isWhole = true,
    fail() {},
  });
  return isWhole ? bytes : undefined;
}

function standInFor(bytes: Buffer): StandIn {
  return {
    stat: { kind: "file", size: bytes.length, mtime: 0, ctime: 0, inode: 0, device: 0 },
    metadata: { kind: "file", mtime: 0 },
    read: (into, position) => bytes.copy(into, 0, position),
  };
}
