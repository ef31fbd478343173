import { existsSync } from "node:fs";
import { join } from "node:path";
import { LarderError } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import { realDisk } from "../../system/disk.ts";
import { ADMIN_TOKEN_FILE } from "../../system/local_server.ts";
import { writeWithSpare } from "../../system/spare_copy.ts";
import { readTypedFile } from "../../system/typed_file.ts";
import { newSecret } from "./secrets.ts";

/** The token that was given, or else the data directory's own, which the first start makes. */
export async function loadAdminToken(directory: string, given?: string): Promise<string> {
  if (given !== undefined) return checked(given, "LARDER_ADMIN_TOKEN", "unset it");
  const path = join(directory, ADMIN_TOKEN_FILE);
  if (!existsSync(path)) {
    await writeWithSpare(realDisk(directory), ADMIN_TOKEN_FILE, `${newSecret()}\n`);
  }
  return checked(readTypedFile(path, "the admin token"), quoted(path), "delete the file");
}

/** Only printable ASCII passes through every client's `Authorization` header unchanged. */
function checked(text: string, source: string, wayOut: string): string {
  const token = text.trim();
  if (/^[ -~]+$/.test(token)) return token;
  throw new LarderError(
    "usage",
    `The admin token in ${source} is ${token ? "not one line of printable ASCII" : "empty"}.`,
    `Put another there, or ${wayOut} to have one made.`,
  );
}
