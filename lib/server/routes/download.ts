/** `GET` and `HEAD /download/PATH`: a version of a file, whole or in ranges, or a folder's ZIP. */
import { hasCode, LarderError } from "../../core/errors.ts";
import { nameOf, type TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { PathNotFound } from "../../store/catalog/absences.ts";
import type { Store } from "../../store/store.ts";
import {
  allowsRange,
  checkConditions,
  startOfSecond,
  type Validators,
} from "../http/conditionals.ts";
import {
  attachmentNamed,
  contentTypeOf,
  INERT_CONTENT,
  INLINE_PDF,
  previewKindOf,
} from "../http/file_headers.ts";
import {
  type ByteRange,
  contentRange,
  type Layout,
  lengthOf,
  multipartLayout,
  selectRanges,
} from "../http/ranges.ts";
import { pathAfter, queryFlag, queryInteger, queryTime } from "../http/request.ts";
import { streamedBody } from "../http/streamed_body.ts";
import { requireWithin, type Route, type RouteContext } from "../route.ts";
import { hasStandIns } from "../zip/contents.ts";
import { topFolderOf } from "../zip/names.ts";

/** `no-transform` also keeps Deno.serve from compressing, which would drop the length. */
const CACHE_CONTROL = "private, no-cache, no-transform";

export function downloadRoutes(store: Store): Route[] {
  return [{
    method: "GET",
    path: "/download/*",
    access: "read",
    holds: "download",
    handle: (c) => download(c, store),
  }];
}

async function download(c: RouteContext, store: Store): Promise<Response> {
  const path = pathAfter(c, "/download");
  requireWithin(c, path);
  const at = store.tree.momentFor(path, queryTime(c, "at"));
  const version = queryInteger(c, "version");
  if (version === undefined) {
    const kind = path === "" ? "directory" : store.tree.entry(path, at)?.kind;
    if (kind === "directory") {
      // Later commits have later times, so this pins the tree for as long as the download takes.
      const moment = Date.parse(store.tree.list({ path, at, limit: 1 }).at);
      return await downloadFolder(c, store, path, at, moment);
    }
    // A token's prefix is there for it before anything is stored in it.
    if (!kind && path === c.var.caller.prefix && at === undefined) {
      return await downloadFolder(c, store, path);
    }
  }
  const found = findFile(store, path, at, version);
  const standIn = at === undefined && version === undefined ? found.lastWhole : undefined;
  const entry = standIn ?? found;
  const notice = standIn
    ? `The current version is missing. This is the last whole one, of ${standIn.backedUpAt}.`
    : store.tree.notice(path, at);
  const current = validatorsOf(store, entry);
  const caching = { "ETag": current.etag, "Cache-Control": CACHE_CONTROL };

  const verdict = checkConditions(c.req.raw.headers, current);
  if (verdict === "not-modified") return new Response(null, { status: 304, headers: caching });
  if (verdict === "failed") {
    throw new LarderError(
      "precondition-failed",
      `${quoted(path)} is not the version that If-Match or If-Unmodified-Since asks for.`,
      "Download it again from the start.",
    );
  }

  const ranges = wantedRanges(c, current, entry.size);
  const { layout, described } = planBody(entry, ranges);
  const headers = {
    ...caching,
    ...described,
    ...notice && { "Larder-Notice": notice },
    ...INERT_CONTENT,
    // Never in the future, even if the clock was set back.
    "Last-Modified": new Date(Math.min(current.modified, Date.now())).toUTCString(),
    "Accept-Ranges": "bytes",
    "Content-Length": String(lengthOf(layout)),
    "Content-Disposition": attachmentNamed(nameOf(path)),
    ...queryFlag(c, "inline") && previewKindOf(path) === "pdf" && (ranges?.length ?? 1) === 1 &&
      INLINE_PDF,
  };
  const body = isHead(c)
    ? null
    : await streamedBody(readLayout(store, entry, layout), c.var.revoked);
  return new Response(body, { status: ranges ? 206 : 200, headers });
}

async function downloadFolder(
  c: RouteContext,
  store: Store,
  path: TreePath,
  asked?: number,
  moment?: number,
): Promise<Response> {
  const standIns = asked === undefined && store.tree.damagedCount(path) > 0 &&
    await hasStandIns(store.tree, path, moment);
  const gaps = moment === undefined ? [] : store.points.gapsAt(path, moment);
  const notice = [
    standIns
      ? "The current version of some files is missing. Each is here in its last whole version."
      : store.tree.notice(path, asked),
    gaps.length > 0 && "This state is not whole. A text file at the top of the ZIP names the gaps.",
  ].filter(Boolean).join(" ");
  const headers = {
    ...notice && { "Larder-Notice": notice },
    ...INERT_CONTENT,
    "Cache-Control": CACHE_CONTROL,
    "Accept-Ranges": "none",
    "Content-Type": "application/zip",
    "Content-Disposition": attachmentNamed(`${topFolderOf(path)}.zip`),
  };
  if (isHead(c)) return new Response(null, { headers });
  // Loading the ZIP library would slow every start.
  const { folderZip } = await import("../zip/folder_zip.ts");
  const body = await streamedBody(
    folderZip(store, path, moment, { standIns, gaps }),
    c.var.revoked,
  );
  return new Response(body, { headers });
}

function isHead(c: RouteContext): boolean {
  return c.req.raw.method === "HEAD";
}

function findFile(store: Store, path: TreePath, at?: number, version?: number): Entry {
  if (at !== undefined && version !== undefined) {
    throw new LarderError("bad-request", "The query has both at and version.", "Give one of them.");
  }
  if (path === "") throw isDirectory(path);
  const entry = version === undefined ? store.tree.entry(path, at) : store.tree.version(version);
  if (!entry && version === undefined) {
    throw new PathNotFound(path, at, store.tree.notice(path, at));
  }
  if (entry?.path !== path || entry.kind === "deleted") {
    throw new LarderError(
      "not-found",
      `There is no file ${quoted(path)} in version ${version}.`,
      "See /list for what is there, or larder versions for the history of a path.",
    );
  }
  if (entry.kind === "directory") throw isDirectory(path);
  if (entry.kind === "symlink") {
    throw new LarderError(
      "bad-request",
      `${quoted(path)} is a symlink to ${quoted(entry.target ?? "")}, not a file.`,
      "Download the file that it points to, or get the link itself with larder restore.",
    );
  }
  return entry;
}

function isDirectory(path: TreePath): LarderError {
  return new LarderError(
    "bad-request",
    `${quoted(path || "/")} is a directory, not a file.`,
    "Leave out version to get it as a ZIP, and choose a moment with at.",
  );
}

/** The time is that of the backup, because a file's own mtime may stand still or go back. */
function validatorsOf(store: Store, entry: Entry): Validators {
  const modified = Date.parse(entry.backedUpAt);
  return {
    etag: `"${entry.etag}"`,
    modified,
    // Looked up only for the few requests that name this very second.
    get sharesSecond() {
      const { versions } = store.tree.versions(entry.path, modified + 1);
      const previous = versions.find(({ version }) => version !== entry.version);
      return previous !== undefined && Date.parse(previous.backedUpAt) >= startOfSecond(modified);
    },
  };
}

function wantedRanges(c: RouteContext, current: Validators, size: number): ByteRange[] | undefined {
  const header = c.req.header("Range");
  // RFC 9110 defines ranges for GET alone.
  if (!header || isHead(c) || !allowsRange(c.req.raw.headers, current)) return undefined;
  try {
    return selectRanges(header, size);
  } catch (error) {
    if (hasCode(error, "range-not-satisfiable")) c.header("Content-Range", `bytes */${size}`);
    throw error;
  }
}

function planBody(
  { path, size }: Entry,
  ranges: ByteRange[] | undefined,
): { layout: Layout; described: Record<string, string> } {
  const type = contentTypeOf(nameOf(path));
  if (!ranges) return { layout: [{ start: 0, end: size }], described: { "Content-Type": type } };
  if (ranges.length === 1) {
    const described = { "Content-Type": type, "Content-Range": contentRange(ranges[0], size) };
    return { layout: ranges, described };
  }
  const boundary = crypto.randomUUID();
  return {
    layout: multipartLayout(ranges, { size, type }, boundary),
    described: { "Content-Type": `multipart/byteranges; boundary=${boundary}` },
  };
}

/** Text is held back until the bytes after it are read, so the first piece proves a first read. */
async function* readLayout(store: Store, entry: Entry, layout: Layout): AsyncGenerator<Uint8Array> {
  using file = store.reader.open(entry, { rewarm: true });
  const encoder = new TextEncoder();
  let text = "";
  for (const item of layout) {
    if (typeof item === "string") {
      text += item;
      continue;
    }
    for await (const piece of file.read(item.start, item.end)) {
      if (text) yield encoder.encode(text);
      text = "";
      yield piece;
    }
  }
  if (text) yield encoder.encode(text);
}
