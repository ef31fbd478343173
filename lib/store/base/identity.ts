/** The file that names a data directory and its format. */
import { LarderError } from "../../core/errors.ts";
import { STORE_FILE } from "../../system/local_server.ts";
import { type Disk, readWhole, writeDurably } from "./disk.ts";

/** Of the directory's layout, the journal and both kinds of pack. Each states it for itself. */
export const FORMAT = 1;

export function requireKnownFormat(format: unknown, what: string): void {
  if (typeof format !== "number" || format <= FORMAT) return;
  throw new LarderError(
    "newer-format",
    `${what} has format ${format}, and this Larder knows formats up to ${FORMAT}.`,
    "Upgrade Larder. Nothing was changed.",
  );
}

/** The id in the file, if it is there and readable. The journal repeats it, so it is replaceable. */
export function readIdentity(disk: Disk): string | undefined {
  if (!disk.list(".").includes(STORE_FILE)) return undefined;
  const text = new TextDecoder().decode(readWhole(disk, STORE_FILE));
  let identity: { format?: unknown; id?: unknown } | null;
  try {
    identity = JSON.parse(text);
  } catch {
    return undefined;
  }
  requireKnownFormat(identity?.format, "The data directory");
  return typeof identity?.id === "string" ? identity.id : undefined;
}

export function writeIdentity(disk: Disk, id: string): Promise<void> {
  const bytes = new TextEncoder().encode(`${JSON.stringify({ format: FORMAT, id })}\n`);
  return writeDurably(disk, STORE_FILE, (file) => file.write(bytes, 0));
}
