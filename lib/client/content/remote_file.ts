/** Which path and version on the server `put` and `get` mean. */
import { hasCode, LarderError } from "../../core/errors.ts";
import { joinPath, parseTreePath, parseTypedPath, type TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import type { Api } from "../remote/api.ts";

/** Which version is wanted. With neither field, the current one. */
export interface VersionSelector {
  /** ISO 8601. */
  at?: string;
  version?: number;
}

/** Where a file goes when no remote is given. */
async function defaultDirectory(api: Api): Promise<TreePath> {
  return (await api.whoami()).prefix;
}

/** The path that a file gets, by the rules of `cp`. Standard input has no name of its own. */
export async function destinationOf(api: Api, remote?: string, name?: string): Promise<TreePath> {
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
  const directory = remote === undefined ? await defaultDirectory(api) : parseTypedPath(remote);
  const path = parseTreePath(joinPath(directory, name));
  if (!await isDirectory(api, path)) return path;
  throw new LarderError(
    "conflict",
    `${quoted(path)} is a directory on the server.`,
    "Give the file another name there. Nothing was stored.",
  );
}

/** Fails unless that version is a file. `onNotice` hears if the moment has been pruned. */
export async function findFile(
  api: Api,
  path: TreePath,
  moment: VersionSelector,
  onNotice?: (notice: string) => void,
): Promise<Entry> {
  const entry = moment.version === undefined
    ? await entryAt(api, path, moment.at, onNotice)
    : await versionOf(api, path, moment.version);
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

async function entryAt(
  api: Api,
  path: TreePath,
  at?: string,
  onNotice?: (notice: string) => void,
): Promise<Entry | undefined> {
  const { self, notice } = (await api.entries(path, { at, chunks: true }).next()).value;
  if (notice) onNotice?.(notice);
  return self;
}

async function versionOf(api: Api, path: TreePath, version: number): Promise<Entry> {
  for await (const entry of api.versions(path)) if (entry.version === version) return entry;
  throw new LarderError(
    "not-found",
    `${quoted(path)} has no version ${version}.`,
    "Choose one from `versions`.",
  );
}

async function isDirectory(api: Api, path: TreePath): Promise<boolean> {
  try {
    return (await entryAt(api, path))?.kind === "directory";
  } catch (error) {
    if (hasCode(error, "not-found")) return false;
    throw error;
  }
}
