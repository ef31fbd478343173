/** The command that opens one encrypted object without a server. */
import { causeOf, LarderError } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import { unseal } from "../../store/formats/sealing.ts";
import { writeAll } from "../../system/program.ts";
import { userPath } from "../../system/user_folders.ts";
import type { Settings } from "../settings.ts";
import { requireKeyFile } from "./places.ts";
import { readKey } from "./key_file.ts";

/** `larder-server decrypt`. It writes nothing unless the whole object is authentic. */
export async function decrypt(settings: Settings, object: string, output: string): Promise<void> {
  const key = readKey(requireKeyFile(settings, "decrypt"));
  const sealed = await Deno.readFile(userPath(object)).catch(failedTo("read", object));
  const plain = await unseal(key, sealed, object);
  if (output === "-") return writeAll(Deno.stdout, plain);
  await Deno.writeFile(userPath(output), plain, { createNew: true, mode: 0o600 })
    .catch(failedTo("create", output));
}

function failedTo(verb: string, path: string): (error: unknown) => never {
  return (error) => {
    const message = `Cannot ${verb} ${quoted(path)}: ${causeOf(error)}.`;
    throw new LarderError("local-file", message, "Check the path. The output must not exist yet.");
  };
}
