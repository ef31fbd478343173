/** What `login` keeps in the state directory. */
import { join } from "node:path";
import { causeOf, LarderError, systemCode } from "../../core/errors.ts";
import { decodeTypedText, quoted } from "../../core/text.ts";
import type { TlsFiles } from "./tls/settings.ts";

const FORMAT = 1;

export interface Login extends TlsFiles {
  url: string;
  token?: string;
  pin?: string;
}

function loginFile(stateDirectory: string): string {
  return join(stateDirectory, "login.json");
}

/** A login that cannot be read is an error: passing over it would back up to another server. */
export function readLogin(stateDirectory: string): Login | undefined {
  const path = loginFile(stateDirectory);
  const hint = "Run `larder login URL` again, or `larder logout`.";
  let saved: Record<string, unknown> | undefined;
  try {
    saved = JSON.parse(decodeTypedText(Deno.readFileSync(path)) ?? "");
  } catch (error) {
    if (isAbsent(error)) return undefined;
    // A parser's message could repeat the token.
    if (!(error instanceof SyntaxError)) throw cannot("read", path, error);
  }
  const { format, ...login } = saved ?? {};
  if (typeof format === "number" && format > FORMAT) {
    throw new LarderError("newer-format", `A newer Larder saved the login ${quoted(path)}.`, hint);
  }
  const isText = Object.values(login).every((value) => typeof value === "string");
  if (format === FORMAT && isText && URL.canParse(String(login.url))) {
    return { ...login, url: String(login.url) };
  }
  throw new LarderError("local-file", `The saved login ${quoted(path)} is damaged.`, hint);
}

export async function saveLogin(stateDirectory: string, login: Login): Promise<void> {
  // Loaded late, because every start reads the login and only one command writes it.
  const { writePrivateFile } = await import("../fs/temp_file.ts");
  const path = loginFile(stateDirectory);
  try {
    Deno.mkdirSync(stateDirectory, { recursive: true, mode: 0o700 });
    await writePrivateFile(path, `${JSON.stringify({ format: FORMAT, ...login }, null, 2)}\n`);
  } catch (error) {
    throw cannot("write", path, error);
  }
}

/** Says whether there was one. */
export function forgetLogin(stateDirectory: string): boolean {
  const path = loginFile(stateDirectory);
  try {
    Deno.removeSync(path);
    return true;
  } catch (error) {
    if (isAbsent(error)) return false;
    throw cannot("remove", path, error);
  }
}

function isAbsent(error: unknown): boolean {
  return ["ENOENT", "ENOTDIR"].includes(systemCode(error) ?? "");
}

function cannot(verb: string, path: string, error: unknown): LarderError {
  return new LarderError(
    "local-file",
    `Cannot ${verb} the saved login ${quoted(path)}: ${causeOf(error)}.`,
    "Check the state directory and its permissions, or give another with --state.",
  );
}
