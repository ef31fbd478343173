import { hasCode } from "../../core/errors.ts";
import { fingerprint } from "../../core/metadata.ts";
import { relativeTo, type TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import type { Api } from "../api.ts";
import type { Listed } from "./state.ts";

/** The server's subtree at `remote`, in the form that the state adopts. Empty if there is none. */
export async function* serverListing(api: Api, remote: TreePath): AsyncGenerator<Listed[]> {
  const listed = (entry: Entry): Listed => ({
    path: relativeTo(remote, entry.path),
    kind: entry.kind,
    fingerprint: fingerprint({ ...entry, mtime: Date.parse(entry.mtime) }, entry.etag ?? undefined),
    synced: entry.synced,
  });
  try {
    for await (const { self, entries } of api.entries(remote, { recursive: true })) {
      yield (self ? [self, ...entries] : entries).map(listed);
    }
  } catch (error) {
    if (!hasCode(error, "not-found")) throw error;
  }
}

/** Whether sync has put anything below `remote`. */
export async function serverHasBackup(api: Api, remote: TreePath): Promise<boolean> {
  for await (const page of serverListing(api, remote)) {
    if (page.some(({ path, synced }) => synced && path !== "")) return true;
  }
  return false;
}
