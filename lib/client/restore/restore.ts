import { basename, dirname, sep } from "node:path";
import { isWithin, nameOf, relativeTo, type TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import type { Api } from "../api.ts";
import { escaped } from "../raw_paths.ts";
import { type Disk, LOCAL_DISK } from "./disk.ts";
import { listAhead } from "./listing.ts";
import { type Item, Restorer } from "./restorer.ts";
import { type Display, type RestoreCounts, Tally } from "./tally.ts";
import { obstacle, Target } from "./target.ts";

export interface RestoreRequest {
  remote: TreePath;
  /** Absolute. A separator at the end says that it is a directory. */
  target: string;
  /** ISO 8601. */
  at?: string;
  overwrite?: boolean;
}

/** Restores a folder's contents into the target, or one file as `cp` would. */
export async function restore(
  api: Pick<Api, "entries" | "parts" | "readChunks">,
  request: RestoreRequest,
  display: Display,
  signal: AbortSignal,
  disk: Disk = LOCAL_DISK,
): Promise<RestoreCounts> {
  const { remote, at, overwrite = false } = request;
  const tally = new Tally(display);
  const pages = api.entries(remote, { at, recursive: true, chunks: true });
  // Nothing is made on disk until the server has shown that there is something to restore.
  const first = (await pages.next()).value;
  if (first.notice) display.note(first.notice);
  const self: Entry | undefined = remote === "" ? undefined : first.self;
  if (self && self.kind !== "directory") {
    const [directory, path] = placeOfFile(request);
    const target = new Target(disk, directory);
    using restorer = new Restorer({ source: api, target, tally, overwrite, signal });
    tally.listed([self]);
    await restorer.restore([[{ path, entry: self }]]);
  } else {
    const target = new Target(disk, request.target, self);
    using restorer = new Restorer({ source: api, target, tally, overwrite, signal });
    const entries = listAhead(first, pages, (listed) => tally.listed(listed));
    await restorer.restore(itemsBelow(remote, entries, tally), self);
  }
  return tally.counts;
}

/** The name comes from what the user asked for, never from what the server answers. */
function placeOfFile({ remote, target }: RestoreRequest): [directory: string, name: string] {
  return target.endsWith(sep) || isDirectory(target)
    ? [target, nameOf(remote)]
    : [dirname(target), escaped(basename(target))];
}

export function isDirectory(path: string): boolean {
  try {
    return Deno.statSync(path).isDirectory;
  } catch {
    return false;
  }
}

/** The target checks the names themselves, at each use. */
async function* itemsBelow(
  remote: TreePath,
  pages: AsyncIterable<Entry[]>,
  tally: Tally,
): AsyncGenerator<Item[]> {
  for await (const entries of pages) {
    yield entries.flatMap((entry) => {
      const path = isWithin(entry.path, remote) ? relativeTo(remote, entry.path) : "";
      if (path !== "") return { path, entry };
      tally.failed(entry, obstacle("the server listed it, but it is not in the folder asked for"));
      return [];
    });
  }
}
