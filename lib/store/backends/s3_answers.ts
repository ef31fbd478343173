/** What S3's answers mean: its errors and its listings. */
import { XMLParser } from "fast-xml-parser";
import { LarderError } from "../../core/errors.ts";
import { printable } from "../../core/text.ts";
import { describeBucket, type S3Address } from "./s3_address.ts";

/** Codes of a 4xx that say the request was spoiled on its way, or met another. */
const PASSING = [
  "RequestTimeout",
  "BadDigest",
  "XAmzContentSHA256Mismatch",
  "IncompleteBody",
  "OperationAborted",
];
const WRONG_REGION = [
  "PermanentRedirect",
  "TemporaryRedirect",
  "IllegalLocationConstraintException",
];
const CREDENTIALS = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the credentials file.";
const SESSION =
  "Renew AWS_SESSION_TOKEN. A file given with --s3-credentials is read again by itself.";

const KNOWN: Record<string, [cause: string, hint: string]> = {
  NoSuchBucket: ["there is no such bucket", "Create it, or check its name and --s3-endpoint."],
  InvalidAccessKeyId: ["it does not know this access key", CREDENTIALS],
  SignatureDoesNotMatch: ["the secret key does not match the access key", CREDENTIALS],
  ExpiredToken: ["the session token has expired", SESSION],
  InvalidToken: ["the session token is not valid", SESSION],
  AccessDenied: [
    "access is denied",
    "Allow these credentials to list the bucket, and to get, put and delete under the prefix.",
  ],
  RequestTimeTooSkewed: [
    "this machine's clock is too far from its own",
    "Set this machine's clock.",
  ],
  InvalidObjectState: [
    "the object has been moved to an archive class",
    "Restore it there, and keep lifecycle rules away from the prefix.",
  ],
};

/** `unavailable` if the failure may pass by itself, and `cold-store` if someone must act. */
export function errorOf(address: S3Address, response: Response, body: ErrorDocument): LarderError {
  const { status, headers } = response;
  const code = printable(body.code ?? "").slice(0, 100);
  const said = `${status}${code && ` ${code}`}`;
  if (status >= 500 || status === 429 || status === 408 || PASSING.includes(code)) {
    const cause = code === "SlowDown"
      ? "it asks to slow down"
      : /Digest|Mismatch/.test(code)
      ? "what it received did not match its checksum"
      : "it has a fault";
    return unreachableBucket(address, `${cause} (${said})`);
  }
  const region = printable(headers.get("x-amz-bucket-region") ?? body.region ?? "");
  const isElsewhere = WRONG_REGION.includes(code) || (status >= 300 && status < 400) ||
    (code === "AuthorizationHeaderMalformed" && region !== address.region);
  const [cause, hint] = isElsewhere
    ? [
      `it is not in the region ${address.region}, or not at this endpoint`,
      region ? `Give --s3-region ${region}.` : "Check --s3-region and --s3-endpoint.",
    ]
    : Object.hasOwn(KNOWN, code)
    ? KNOWN[code]
    : [
      printable(body.message || "it refuses").slice(0, 300),
      "Check --s3-endpoint and the bucket's settings.",
    ];
  const clock = code === "RequestTimeTooSkewed" && headers.has("date")
    ? `; its time is ${printable(headers.get("date")!)}`
    : "";
  return unusableBucket(address, `${cause} (${said}${clock})`, hint);
}

export function unusableBucket(address: S3Address, cause: string, hint: string): LarderError {
  return new LarderError("cold-store", `Cannot use ${describeBucket(address)}: ${cause}.`, hint);
}

export function unreachableBucket(
  address: S3Address,
  cause: string,
  hint = "It is used again once it is back. Backups go on meanwhile.",
): LarderError {
  return new LarderError(
    "unavailable",
    `The bucket ${describeBucket(address)} cannot be reached: ${cause}.`,
    hint,
  );
}

const parser = new XMLParser({
  // A key such as `007` or ` a` must stay as it is.
  parseTagValue: false,
  trimValues: false,
  removeNSPrefix: true,
  // Also turns on numeric references, in which Go's servers write quotes.
  htmlEntities: true,
  isArray: (name) => name === "Contents",
});

type Element = Record<string, unknown>;

/** Nothing unless the document is well-formed, and so whole, and has this root. */
function rootOf(xml: string, name: string): Element | undefined {
  try {
    const root = parser.parse(xml, true)[name];
    return typeof root === "object" ? root : undefined;
  } catch {
    return undefined;
  }
}

function textIn(element: Element | undefined, name: string): string | undefined {
  const value = element?.[name];
  return typeof value === "string" ? value : undefined;
}

interface ErrorDocument {
  code?: string;
  message?: string;
  region?: string;
}

/** Empty if the text is not S3's, as with a proxy's page. */
export function parseError(xml: string): ErrorDocument {
  const root = rootOf(xml, "Error");
  const [code, message, region] = ["Code", "Message", "Region"].map((name) => textIn(root, name));
  return { code, message, region };
}

export interface ListingPage {
  objects: { key: string; size: number }[];
  /** The continuation token, unless this is the last page. */
  next?: string;
}

/** Nothing if there is any doubt: a listing that is wrongly taken for whole makes packs look lost. */
export function parseListing(xml: string): ListingPage | undefined {
  const root = rootOf(xml, "ListBucketResult");
  const isTruncated = textIn(root, "IsTruncated")?.trim() === "true";
  const next = isTruncated ? textIn(root, "NextContinuationToken") : undefined;
  if (!root || (isTruncated && !next)) return undefined;
  const isEscaped = textIn(root, "EncodingType") === "url";
  const objects: ListingPage["objects"] = [];
  for (const item of (root.Contents ?? []) as Element[]) {
    const [key, size = ""] = [textIn(item, "Key"), textIn(item, "Size")];
    if (key === undefined || !/^\d+$/.test(size.trim())) return undefined;
    objects.push({ key: isEscaped ? unescapeKey(key) : key, size: Number(size) });
  }
  return { objects, next };
}

/** AWS writes a space as `+`. A foreign key that is no valid escape is of no interest. */
function unescapeKey(key: string): string {
  return new URLSearchParams(`key=${key.replaceAll("&", "%26")}`).get("key")!;
}
