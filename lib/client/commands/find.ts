import { LarderError } from "../../core/errors.ts";
import { parseTypedPath } from "../../core/paths.ts";
import type { Found } from "../../core/protocol.ts";
import { formatSize } from "../../core/units.ts";
import { print } from "../../system/program.ts";
import type { ClientContext } from "../context.ts";
import { entryLine, jsonLine } from "../entry_lines.ts";

export async function runFind(
  { api, json }: ClientContext,
  text: string,
  options: { in?: string },
): Promise<void> {
  if (text === "" || text.includes("/")) {
    throw new LarderError(
      "usage",
      text === "" ? "The text to find is empty." : "The text to find has a slash, as no name has.",
      "Give a part of one name. To search one directory, add --in REMOTE.",
    );
  }
  const format = json ? jsonLine : foundLine;
  for await (const entries of api.find(text, parseTypedPath(options.in ?? ""))) {
    if (entries.length > 0 && !print(entries.map((entry) => format(entry)).join("\n"))) return;
  }
}

function foundLine(found: Found): string {
  const last = found.lastContent;
  return entryLine(found) +
    (last ? `  (was ${formatSize(last.size)}, version ${last.version})` : "");
}
