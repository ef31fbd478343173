/** What a restore into a target would do. It changes nothing. */
import { isWithin, relativeTo } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { type FolderContext, realPath } from "../backup/folder.ts";
import { compareWithVersion } from "../content/download.ts";
import { LOCAL_FILE_SYSTEM } from "../fs/file_system.ts";
import { isSameLink } from "../fs/platform.ts";
import { Source } from "../fs/source.ts";
import type { Step } from "./plan.ts";
import { placeOfFile, type RestoreRequest } from "./restore.ts";

/** By the path in the tree. What is already right has no step. */
export async function* previewRestore(
  context: FolderContext,
  request: RestoreRequest,
): AsyncGenerator<[path: string, step: Step]> {
  const { remote, at, overwrite } = request;
  const [directory, name] = placeOfFile(request);
  const [holder, target] = [directory, request.target].map((each) => new Source(realPath(each)));
  for await (
    const { self, entries } of context.api.entries(remote, { at, recursive: true, chunks: true })
  ) {
    const isOneFile = self !== undefined && self.kind !== "directory";
    for (const entry of isOneFile ? [self] : entries.filter(({ path }) => isWithin(path, remote))) {
      const [source, path] = isOneFile ? [holder, name] : [target, relativeTo(remote, entry.path)];
      const step = { kind: entry.kind, size: entry.size };
      if (!source.statIfReadable(path)) yield [entry.path, { ...step, action: "create" }];
      else if (await isRight(context, source, path, entry)) continue;
      else if (overwrite) yield [entry.path, { ...step, action: "replace" }];
      else {yield [entry.path, {
          ...step,
          action: "keep",
          reason: "it differs, and needs --overwrite",
        }];}
    }
  }
}

async function isRight(
  context: FolderContext,
  source: Source,
  path: string,
  entry: Entry,
): Promise<boolean> {
  const [fs, place, stat] = [LOCAL_FILE_SYSTEM, source.absolute(path), source.stat(path)];
  if (stat?.kind !== entry.kind) return false;
  if (entry.kind === "symlink") return isSameLink(place, fs.readLink(place), entry.target!, fs.os);
  if (entry.kind === "directory" || stat.size !== entry.size) return entry.kind === "directory";
  using file = fs.open(place);
  return (await compareWithVersion(file, entry, context)).isComplete;
}
