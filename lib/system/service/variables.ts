/** A service starts without the user's variables, so those that matter are written into it. */
import { delimiter } from "node:path";
import { LarderError } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import { readTypedFile } from "../typed_file.ts";
import { userPath } from "../user_folders.ts";

export type Variables = Record<string, string>;

/** They say where requests go, whom to trust, and where Larder keeps its files. */
const CARRIED =
  /^((HTTPS?|ALL|NO)_PROXY|(https?|all|no)_proxy|DENO_TLS_CA_STORE|XDG_(DATA|STATE)_HOME|AWS_(ENDPOINT_URL(_S3)?|(DEFAULT_)?REGION|PROFILE))$/;
const CARRIED_FILES = ["AWS_SHARED_CREDENTIALS_FILE", "SSL_CERT_FILE", "SSL_CERT_DIR", "DENO_CERT"];

export function carriedVariables(variables: Variables): Variables {
  return Object.fromEntries(
    Object.entries(variables).flatMap(([name, value]) => {
      if (value && CARRIED_FILES.includes(name)) {
        return [[name, value.split(delimiter).map((path) => userPath(path)).join(delimiter)]];
      }
      return value && CARRIED.test(name) ? [[name, value]] : [];
    }).sort(),
  );
}

/** Variables with keys and tokens, which a service does not get. */
export function secretsIn(variables: Variables): string[] {
  return Object.keys(variables).filter((name) =>
    /^(LARDER_.*(TOKEN|PASSWORD)|AWS_SECRET_ACCESS_KEY)$/.test(name) ||
    (name.startsWith("LARDER_") && variables[name].includes("-----BEGIN"))
  );
}

/** A task of Windows cannot hold variables, so its last argument names a JSON file of them. */
export const VARIABLES_FLAG = "--variables-file=";

/** Sets the variables of that file, if one is named, and gives the other arguments. */
export function takeVariablesFile(args: string[]): string[] {
  if (!args.at(-1)?.startsWith(VARIABLES_FLAG)) return args;
  const file = args.at(-1)!.slice(VARIABLES_FLAG.length);
  const text = readTypedFile(file, "the service's variables in");
  try {
    for (const [name, value] of Object.entries<string>(JSON.parse(text))) Deno.env.set(name, value);
  } catch {
    // A parser's message could repeat a secret.
    const hint = "Run `service --install` again.";
    throw new LarderError("local-file", `The variables in ${quoted(file)} are damaged.`, hint);
  }
  return args.slice(0, -1);
}
