import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { basename, dirname } from "node:path";
import { causeOf, LarderError } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import type { Backend } from "../../store/backends/backend.ts";
import type { KeyedBackend } from "../../store/backends/bucket_lease.ts";
import { encrypted, SEALED } from "../../store/backends/encrypted.ts";
import { withParity } from "../../store/backends/with_parity.ts";
import type { Repairs } from "../../store/base/coordination.ts";
import type { Runtime } from "../../store/base/jobs.ts";
import { realDisk } from "../../system/disk.ts";
import { repairFromSpare, updateSpare, writeWithSpare } from "../../system/spare_copy.ts";
import { readTypedFile } from "../../system/typed_file.ts";

/** 64 hex digits. White space, and lines that start with `#`, do not count. */
export function readKey(path: string): Uint8Array {
  const digits = readTypedFile(path, "the key file").replace(/^\s*#.*$/gm, "").replace(/\s/g, "");
  if (/^[0-9a-f]{64}$/i.test(digits)) return Uint8Array.fromHex(digits);
  throw new LarderError(
    "wrong-key",
    `The key file ${quoted(path)} does not hold a key, which is 64 hex digits.`,
    "Put back your copy of the file, or name a file that does not exist to start a new store.",
  );
}

/** Makes the key only if nothing can have been encrypted yet. */
export async function encryptedByKeyFile(
  bucket: Backend,
  path: string,
  mayMake: boolean,
  { log, repairs }: Pick<Runtime, "log" | "repairs">,
): Promise<KeyedBackend> {
  const [disk, name] = [realDisk(dirname(path)), basename(path)];
  function open(): KeyedBackend {
    const key = readKey(path);
    const protectKey = (): Promise<void> => protectKeyFile(path, key, repairs);
    return { ...encrypted(withParity(bucket, repairs), key), protectKey };
  }
  await repairKeyFile(path, repairs);
  if (existsSync(path)) return open();
  if (!mayMake || [...(await bucket.list()).keys()].some((name) => name.endsWith(SEALED))) {
    const missing = `The key file ${quoted(path)} is missing`;
    throw new LarderError(
      "wrong-key",
      `${missing}, and the store in the bucket cannot be read without it.`,
      "Put back your copy of the key. A new key would not open what is there, so none was made.",
    );
  }
  try {
    disk.makeDirectory(".");
    await writeWithSpare(disk, name, `${randomBytes(32).toString("hex")}\n`);
  } catch (error) {
    const message = `Cannot create the key file ${quoted(path)}: ${causeOf(error)}.`;
    throw new LarderError("local-file", message, "Give --key-file a place that you may write to.");
  }
  log(`Warning: made a new key in ${path}. Keep a copy somewhere other than this machine.`);
  log("Without that key nothing in the bucket can ever be read.");
  return open();
}

async function repairKeyFile(path: string, repairs: Repairs): Promise<void> {
  if (await repairFromSpare(realDisk(dirname(path)), basename(path)).catch(() => false)) {
    repairs.report(`Repaired the key file ${path} from its copy.`);
  }
}

/** Only for a key that has opened the bucket: the spare of a wrong one would undo its correction. */
async function protectKeyFile(path: string, key: Uint8Array, repairs: Repairs): Promise<void> {
  await repairKeyFile(path, repairs);
  // It may have come from a pipe, or from a medium that is only there for the start.
  if (!existsSync(path) || !Deno.statSync(path).isFile) return;
  if (Buffer.compare(readKey(path), key) !== 0) {
    throw new LarderError(
      "wrong-key",
      `The key file ${quoted(path)} no longer holds the key that this server uses.`,
      "Put back your copy of the file. The next start needs it.",
    );
  }
  // A folder of secrets is often read-only.
  if (await updateSpare(realDisk(dirname(path)), basename(path)).catch(() => false)) {
    repairs.report(`Wrote the damaged copy of the key file ${path} anew.`);
  }
}
