/** The two kinds of document that S3 answers with. */
import { XMLParser } from "fast-xml-parser";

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

export interface ErrorDocument {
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
