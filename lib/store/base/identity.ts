/** The file that names a data directory and its format. */

import { STORE_FILE } from "../../system/local_server.ts";
import { type Disk, hasFile, readJson, writeJson } from "./disk.ts";
import { FORMATS, requireKnownFormat } from "./format_numbers.ts";

/** The id in the file, if it is there and readable. The journal repeats it, so it is replaceable. */
export function readIdentity(disk: Disk): string | undefined {
  const identity = hasFile(disk, STORE_FILE) ? readJson(disk, STORE_FILE) : undefined;
  requireKnownFormat("dataDirectory", identity?.format, "The data directory");
  return typeof identity?.id === "string" ? identity.id : undefined;
}

export function writeIdentity(disk: Disk, id: string): Promise<void> {
  return writeJson(disk, STORE_FILE, { format: FORMATS.dataDirectory, id });
}
