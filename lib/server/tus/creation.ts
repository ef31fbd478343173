/** What the headers of a tus creation ask for. */
import { Buffer } from "node:buffer";
import { Metadata } from "@tus/server";
import { LarderError } from "../../core/errors.ts";
import { MAX_CONCAT_PARTS } from "../../core/limits.ts";
import { joinPath, parseTreePath, parseTypedPath, type TreePath } from "../../core/paths.ts";
import { nameFromBytes } from "../../core/raw_names.ts";
import type { Owner } from "../../store/services/uploads.ts";
import { requireWithin, type RouteContext } from "../route.ts";

export function ownerOf(c: RouteContext): Owner {
  return { name: c.var.caller.id, prefix: c.var.caller.prefix };
}

/** Where the file goes, by the `filename` and `dir` of its metadata. */
export function targetPath(c: RouteContext): TreePath {
  const header = c.req.header("upload-metadata") ?? "";
  const filename = isMetadata(header) && metadataValue(header, "filename");
  if (!filename) {
    throw new LarderError(
      "bad-request",
      "Upload-Metadata is malformed or has no filename.",
      "Give the name in Base64, as in Upload-Metadata: filename YS50eHQ=.",
    );
  }
  const directory = parseTypedPath(metadataValue(header, "dir")) || c.var.caller.prefix;
  requireWithin(c, directory);
  return parseTreePath(joinPath<string>(directory, filename));
}

function isMetadata(header: string): boolean {
  try {
    Metadata.parse(header);
    return true;
  } catch {
    return false;
  }
}

/** The library's own decoding would lose the bytes of a name that is not UTF-8. */
function metadataValue(header: string, key: string): string {
  const pair = header.split(",").map((each) => each.split(" ")).find(([name]) => name === key);
  return nameFromBytes(Buffer.from(pair?.[1] ?? "", "base64"));
}

/** The ids in `Upload-Concat: final;URL URL`. What comes before `/tus/` depends on proxies. */
export function partIds(header: string): string[] {
  const urls = header.slice("final;".length).trim().split(/ +/);
  if (urls.length > MAX_CONCAT_PARTS) {
    throw new LarderError(
      "too-large",
      `The concatenation passes the limit of ${MAX_CONCAT_PARTS} parts.`,
      "Cut the file into fewer parts.",
    );
  }
  const ids = urls.flatMap((url) => /\/tus\/([^/]+)$/.exec(url)?.[1] ?? []);
  if (header.startsWith("final;") && ids.length === urls.length) return ids;
  throw new LarderError(
    "bad-request",
    "Upload-Concat is malformed.",
    'Send "partial", or "final;" and the URLs of the parts with spaces between them.',
  );
}
