import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { basename, dirname } from "node:path";
import { causeOf, LarderError } from "../../core/errors.ts";
import { TaskQueue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import type { MirrorKey, MirrorPlace } from "../../store/backends/mirror_contents.ts";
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

/** One key serves all of a store's mirrors. It is read once, since it may come from a pipe. */
export function keySource(
  path: string,
  runtime: Pick<Runtime, "log" | "repairs">,
): MirrorPlace["key"] {
  const queue = new TaskQueue();
  let key: MirrorKey | undefined;
  return (mayMake) =>
    queue.run(async () => {
      if (key) return key;
      await repairKeyFile(path, runtime.repairs);
      if (!existsSync(path)) await makeKeyFile(path, mayMake, runtime.log);
      const bytes = readKey(path);
      return key = {
        bytes,
        protect: () => queue.run(() => protectKeyFile(path, bytes, runtime.repairs)),
      };
    });
}

/** `mayMake` only if nothing can have been encrypted yet. */
async function makeKeyFile(path: string, mayMake: boolean, log: Runtime["log"]): Promise<void> {
  if (!mayMake) {
    throw new LarderError(
      "wrong-key",
      `The key file ${
        quoted(path)
      } is missing, and what it has encrypted cannot be read without it.`,
      "Put back your copy of the key. A new key would not open what is there, so none was made.",
    );
  }
  const disk = realDisk(dirname(path));
  try {
    disk.makeDirectory(".");
    await writeWithSpare(disk, basename(path), `${randomBytes(32).toString("hex")}\n`);
  } catch (error) {
    const message = `Cannot create the key file ${quoted(path)}: ${causeOf(error)}.`;
    throw new LarderError("local-file", message, "Give --key-file a place that you may write to.");
  }
  log(`Warning: made a new key in ${path}. Keep a copy somewhere other than this machine.`);
  log("Without that key nothing that it encrypts can ever be read.");
}

async function repairKeyFile(path: string, repairs: Repairs): Promise<void> {
  if (await repairFromSpare(realDisk(dirname(path)), basename(path)).catch(() => false)) {
    repairs.report(`Repaired the key file ${path} from its copy.`);
  }
}

/** Only for a key that has opened a mirror: the spare of a wrong one would undo its correction. */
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
