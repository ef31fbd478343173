/** Each stored format states its own number, so that one can be raised without the others. */
import { LarderError } from "../../core/errors.ts";
import type { Disk } from "../../system/disk.ts";
import { STORE_FILE } from "../../system/local_server.ts";
import { hasFile, readJson, writeJson } from "./disk.ts";

/** What this Larder writes. It reads every number up to that. See docs/format.md. */
export const FORMATS = {
  dataDirectory: 1,
  journal: 1,
  hotPack: 1,
  coldPack: 1,
  sealedObject: 1,
  upload: 1,
};

/** `what` names the thing that has the number `found`. */
export function requireKnownFormat(
  format: keyof typeof FORMATS,
  found: unknown,
  what: string,
): void {
  if (typeof found !== "number" || found <= FORMATS[format]) return;
  throw new LarderError(
    "newer-format",
    `${what} has format ${found}, and this Larder knows formats up to ${FORMATS[format]}.`,
    "Upgrade Larder. Nothing was changed.",
  );
}

/** The data directory's id, if it is readable. The journal repeats it, so it is replaceable. */
export function readIdentity(disk: Disk): string | undefined {
  const identity = hasFile(disk, STORE_FILE) ? readJson(disk, STORE_FILE) : undefined;
  requireKnownFormat("dataDirectory", identity?.format, "The data directory");
  return typeof identity?.id === "string" ? identity.id : undefined;
}

export function writeIdentity(disk: Disk, id: string): Promise<void> {
  return writeJson(disk, STORE_FILE, { format: FORMATS.dataDirectory, id });
}
