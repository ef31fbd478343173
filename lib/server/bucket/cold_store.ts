/** From the settings to the backend that holds the cold tier. */
import { LarderError } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import { type BucketName, describeBucket } from "../../store/backends/s3_address.ts";
import type { ColdStore } from "../../store/open.ts";
import type { Settings } from "../settings.ts";
import { credentialSource } from "./credentials.ts";
import { encryptedByKeyFile } from "./key_file.ts";

export async function coldStoreOf(settings: Settings): Promise<ColdStore | undefined> {
  const { coldStore, s3Endpoint, s3Region, s3Addressing, s3Credentials, scrubBudget } = settings;
  if (!coldStore) return undefined;
  const keyFile = requireKeyFile(settings, "--cold-store");
  const variables = Deno.env.toObject();
  const credentials = credentialSource(variables, s3Credentials);
  const named = variables.AWS_ENDPOINT_URL_S3 || variables.AWS_ENDPOINT_URL;
  const address = {
    ...coldStore,
    endpoint: s3Endpoint ?? (named ? parseEndpoint(named) : undefined),
    region: parseRegion(
      s3Region ?? (variables.AWS_REGION || variables.AWS_DEFAULT_REGION || "us-east-1"),
    ),
    style: s3Addressing,
  };
  const { s3Backend } = await import("../../store/backends/s3.ts");
  return {
    url: describeBucket(coldStore),
    scrubBytesPerDay: scrubBudget,
    connect: (runtime, mayMakeKey) =>
      encryptedByKeyFile(
        s3Backend(address, credentials, runtime.stopped),
        keyFile,
        mayMakeKey,
        runtime,
      ),
  };
}

export function parseBucketUrl(text: string): BucketName {
  const [, bucket, path = ""] = /^s3:\/\/([\w][\w.-]*)(?:\/(.*))?$/is.exec(text.trim()) ?? [];
  const names = path.split("/").filter((name) => name !== "");
  // A URL cannot carry `.` or `..` as a name.
  if (bucket && path.isWellFormed() && !names.some((name) => /^\.\.?$|\p{Cc}/u.test(name))) {
    return { bucket, prefix: names.map((name) => `${name}/`).join("") };
  }
  throw new LarderError("usage", `${quoted(text)} is not a bucket.`, "Write s3://BUCKET/PREFIX.");
}

export function parseEndpoint(text: string): string {
  const url = URL.parse(text.trim());
  if (url && /^https?:$/.test(url.protocol) && !/[@?#]/.test(text)) return url.href;
  // The text is not repeated, since it may hold a secret.
  const hint = "Write it like https://s3.example.org, with no password or query.";
  throw new LarderError("usage", "The S3 endpoint is not a plain HTTP address.", hint);
}

export function parseRegion(text: string): string {
  if (/^[\w-]+$/.test(text.trim())) return text.trim();
  throw new LarderError("usage", `${quoted(text)} is not a region.`, "Write it like eu-west-1.");
}

export function parseAddressing(text: string): "path" | "virtual" {
  if (text === "path" || text === "virtual") return text;
  throw new LarderError(
    "usage",
    `${quoted(text)} is no way of addressing.`,
    "Write path or virtual.",
  );
}

/** `what` is the flag or command that needs the key. */
export function requireKeyFile({ keyFile }: Settings, what: string): string {
  if (keyFile) return keyFile;
  throw new LarderError(
    "usage",
    `${what} needs --key-file, since everything in a bucket is encrypted.`,
    "Name the store's key file. The first start on a new bucket makes the file that you name.",
  );
}
