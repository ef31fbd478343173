import { hasCode } from "../../core/errors.ts";
import { parseTypedPath, ROOT, type TreePath } from "../../core/paths.ts";
import type { EntriesPage } from "../../core/protocol.ts";
import { note, print } from "../../system/program.ts";
import type { Api, ListOptions } from "../api.ts";
import type { ClientContext } from "../context.ts";
import { entryLine, jsonLine } from "../entry_lines.ts";

export async function runLs(
  { api, json }: ClientContext,
  remote: string,
  options: Pick<ListOptions, "at" | "recursive" | "deleted">,
): Promise<void> {
  const format = json ? jsonLine : entryLine;
  let isFirstPage = true;
  for await (const { self, entries, notice } of pagesOf(api, parseTypedPath(remote), options)) {
    if (isFirstPage && notice) note(notice);
    // As in a shell, a file lists itself and a directory what it holds.
    const listsItself = isFirstPage && self && self.kind !== "directory";
    const shown = listsItself ? [self, ...entries] : entries;
    if (shown.length > 0 && !print(shown.map((entry) => format(entry)).join("\n"))) return;
    isFirstPage = false;
  }
}

/** The root stands for the token's prefix, which is empty and not missing before its first file. */
async function* pagesOf(
  api: Api,
  path: TreePath,
  options: ListOptions,
): AsyncGenerator<EntriesPage> {
  if (path !== ROOT) return yield* api.entries(path, options);
  try {
    yield* api.entries((await api.whoami()).prefix, options);
  } catch (error) {
    if (!hasCode(error, "not-found")) throw error;
  }
}
