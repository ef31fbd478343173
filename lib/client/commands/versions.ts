import { parseTypedPath } from "../../core/paths.ts";
import { print } from "../../system/program.ts";
import type { ClientContext } from "../context.ts";
import { jsonLine, versionLine } from "../entry_lines.ts";

export async function runVersions({ api, json }: ClientContext, remote: string): Promise<void> {
  for await (const version of api.versions(parseTypedPath(remote))) {
    print(json ? jsonLine(version) : versionLine(version));
  }
}
