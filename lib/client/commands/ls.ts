import { parseTypedPath } from "../../core/paths.ts";
import { print } from "../../system/program.ts";
import type { ListOptions } from "../api.ts";
import type { ClientContext } from "../context.ts";
import { entryLine, jsonLine } from "../entry_lines.ts";

export async function runLs(
  { api, json }: ClientContext,
  remote: string,
  options: Pick<ListOptions, "at" | "recursive" | "deleted">,
): Promise<void> {
  const format = json ? jsonLine : entryLine;
  let isFirstPage = true;
  for await (const { self, entries } of api.entries(parseTypedPath(remote), options)) {
    // As in a shell, a file lists itself and a directory what it holds.
    const listsItself = isFirstPage && self && self.kind !== "directory";
    const shown = listsItself ? [self, ...entries] : entries;
    if (shown.length > 0) print(shown.map((entry) => format(entry)).join("\n"));
    isFirstPage = false;
  }
}
