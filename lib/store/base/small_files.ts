/** The small files in the data directory that all else depends on. Each has a spare copy. */

import type { Disk } from "../../system/disk.ts";
import { ADMIN_TOKEN_FILE, STORE_FILE, TLS_FILES } from "../../system/local_server.ts";
import {
  matchesSpare,
  repairFromSpare,
  updateSpare,
  writeWithSpare,
} from "../../system/spare_copy.ts";
import type { Repairs } from "./coordination.ts";
import { hasFile, readJson } from "./disk.ts";
import { FORMATS, requireKnownFormat } from "./format_numbers.ts";
import { isDiskFull } from "./space.ts";

export const BUCKET_FILE = "bucket.json";
export const MIRRORS_FILE = "mirrors.json";
const SMALL_FILES = [
  STORE_FILE,
  BUCKET_FILE,
  MIRRORS_FILE,
  ADMIN_TOKEN_FILE,
  ...Object.values(TLS_FILES),
];

/** The data directory's id, if it is readable. The journal repeats it, so it is replaceable. */
export function readIdentity(disk: Disk): string | undefined {
  const identity = hasFile(disk, STORE_FILE) ? readJson(disk, STORE_FILE) : undefined;
  // Without a checksum, one digit may be a flipped bit. Then the journal's first line decides.
  if (matchesSpare(disk, STORE_FILE) || Number(identity?.format) > 9) {
    requireKnownFormat("dataDirectory", identity?.format, "The data directory");
  }
  return typeof identity?.id === "string" ? identity.id : undefined;
}

/** Makes the file name this store and today's format. That is all the migration from format 1. */
export async function writeIdentity(disk: Disk, id: string, repairs?: Repairs): Promise<void> {
  const exists = hasFile(disk, STORE_FILE);
  const found = exists ? readJson(disk, STORE_FILE) : undefined;
  const right = { format: FORMATS.dataDirectory, id };
  if (found?.id === id && found.format === right.format) return;
  await writeWithSpare(disk, STORE_FILE, `${JSON.stringify(right)}\n`);
  const wasSound = !exists ||
    (found?.id === id && Number(found.format) >= 1 && Number(found.format) < right.format);
  if (!wasSound) repairs?.report(`Wrote ${STORE_FILE} anew from the journal.`);
}

/** Call it before any of them is read. */
export async function repairSmallFiles(disk: Disk, repairs: Repairs): Promise<void> {
  for (const name of SMALL_FILES) {
    if (await repairFromSpare(disk, name)) repairs.report(`Repaired ${name} from its copy.`);
  }
}

/** Call it once they have been repaired, since it takes them as they are. A full disk can wait. */
export async function protectSmallFiles(disk: Disk, id: string, repairs: Repairs): Promise<void> {
  try {
    await writeIdentity(disk, id, repairs);
    for (const name of SMALL_FILES) {
      if (await updateSpare(disk, name)) repairs.report(`Wrote the damaged copy of ${name} anew.`);
    }
  } catch (error) {
    if (!isDiskFull(error)) throw error;
  }
}
