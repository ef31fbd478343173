/** Credentials come from the `AWS_*` variables or a file that the user names, and from nowhere else. */
import { LarderError } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import type { S3Credentials } from "../../store/backends/s3_address.ts";
import { readTypedFile } from "../../system/typed_file.ts";

type Environment = Record<string, string | undefined>;

/** Checks them now. A file is read again at each call, so that a renewed session token is used. */
export function credentialSource(variables: Environment, file?: string): () => S3Credentials {
  const path = file ??
    (variables.AWS_ACCESS_KEY_ID ? undefined : variables.AWS_SHARED_CREDENTIALS_FILE || undefined);
  const read = (): S3Credentials =>
    path === undefined
      ? credentialsIn(variables, "The variables hold")
      : credentialsIn(profileIn(path, variables.AWS_PROFILE || "default"), `${quoted(path)} holds`);
  let last = read();
  return () => {
    try {
      return last = read();
    } catch {
      // The file is being replaced. If the old ones have expired, the bucket will say so.
      return last;
    }
  };
}

/** AWS's credentials file. Lines before any `[profile]` count too, so a plain list of variables does. */
function profileIn(path: string, profile: string): Environment {
  const values: Environment = {};
  let section = profile;
  for (const line of readTypedFile(path, "the credentials file").split("\n")) {
    section = /^\s*\[\s*(?:profile\s+)?(.*?)\s*\]/.exec(line)?.[1] ?? section;
    const [, name, , value] = /^\s*(?:export\s+)?(\w+)\s*=\s*(["']?)(.*?)\2\s*$/.exec(line) ?? [];
    if (name && section === profile) values[name.toUpperCase()] = value;
  }
  return values;
}

function credentialsIn(values: Environment, subject: string): S3Credentials {
  const [accessKeyId, secretAccessKey, sessionToken] = [
    "ACCESS_KEY_ID",
    "SECRET_ACCESS_KEY",
    "SESSION_TOKEN",
  ]
    .map((name) => values[`AWS_${name}`]?.trim() || undefined);
  const isPlain = (text = "x"): boolean => /^[!-~]+$/.test(text);
  if (
    accessKeyId && secretAccessKey && [accessKeyId, secretAccessKey, sessionToken].every(isPlain)
  ) {
    return { accessKeyId, secretAccessKey, sessionToken };
  }
  throw new LarderError(
    "usage",
    `${subject} no usable credentials for the bucket.`,
    "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a file that has both with --s3-credentials.",
  );
}
