/** The places of mirrors and buckets, as people write them. */
import { LarderError } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import type { BucketName } from "../../store/backends/s3_address.ts";

/** An absolute path, or a bucket. */
export type MirrorAddress = string | BucketName;

export function parseMirror(text: string, locate: (path: string) => string): MirrorAddress {
  if (/^\s*s3:/i.test(text)) return parseBucketUrl(text);
  if (text.trim() !== "" && !/^\s*[a-z][\w+.-]+:\/\//i.test(text)) return locate(text);
  // The text is not repeated, since an address may hold a secret.
  const hint = "Write a directory, such as /mnt/usb, or s3://BUCKET/PREFIX.";
  throw new LarderError("usage", "This is not the place of a mirror.", hint);
}

/** In a variable, several stand between commas. One inside a name is not followed by a new path. */
export function splitMirrors(text: string): string[] {
  return text.split(/\s*,\s*(?=[/\\~.]|s3:|[a-z]:[/\\]|$)/i).filter((each) => each !== "");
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
