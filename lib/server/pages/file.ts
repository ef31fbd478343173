/** `/file` and `/diff`: the versions of one path, and a look inside them. */
import { LarderError } from "../../core/errors.ts";
import { KiB } from "../../core/limits.ts";
import { nameOf, type TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { decodeTypedText, quoted } from "../../core/text.ts";
import { formatSize } from "../../core/units.ts";
import type { Store } from "../../store/store.ts";
import { link } from "../../web/links.ts";
import { diffPage, type DiffView, MAX_DIFF_BYTES } from "../../web/pages/diff.ts";
import { filePage, type Preview } from "../../web/pages/file.ts";
import { previewKindOf } from "../http/file_headers.ts";
import { pageResponse } from "../http/page.ts";
import { queryBefore, queryInteger } from "../http/request.ts";
import type { Route, RouteContext } from "../route.ts";
import { pagePath, viewerOf } from "./viewer.ts";

const PREVIEW_BYTES = 128 * KiB;
/** Comparing takes time by the square of the changed lines, on the event loop. */
const MAX_CHANGED_LINES = 2000;
const MAX_DIFF_MS = 200;

export function fileRoutes(store: Store): Route[] {
  const reading = { method: "GET", access: "read", holds: "download" } as const;
  return [
    { ...reading, path: "/file/*", handle: (c) => file(c, store) },
    { ...reading, path: "/diff/*", handle: (c) => diff(c, store) },
  ];
}

async function file(c: RouteContext, store: Store): Promise<Response> {
  const path = pagePath(c, "/file");
  if (path === "") return c.redirect(link(c.var.base, "/list", path));
  const page = store.tree.versions(path, queryBefore(c));
  const asked = queryInteger(c, "version") === undefined
    ? undefined
    : versionOf(c, store, path, "version");
  const newest = page.versions.find(({ kind }) => kind === "file");
  const shown = asked?.kind === "file" ? asked : newest?.lastWhole ?? newest;
  // `/list` sends a link back here, so an earlier life as a directory does not count.
  const last = page.versions.find(({ kind }) => kind !== "deleted");
  if (!shown && last?.kind === "directory") return c.redirect(link(c.var.base, "/list", path));
  const preview = shown && await previewOf(store, shown);
  return pageResponse(c, filePage(viewerOf(c), { ...page, path, shown, preview }));
}

async function diff(c: RouteContext, store: Store): Promise<Response> {
  const path = pagePath(c, "/diff");
  const [from, to] = ["from", "to"].map((name) => versionOf(c, store, path, name));
  return pageResponse(
    c,
    diffPage(viewerOf(c), { from, to, hunks: await hunksOf(store, from, to) }),
  );
}

function versionOf(c: RouteContext, store: Store, path: TreePath, name: string): Entry {
  const entry = store.tree.version(queryInteger(c, name) ?? 0);
  if (entry?.path === path) return entry;
  const hint = "It may have been pruned. Open the file's page to see its versions.";
  throw new LarderError("not-found", `${quoted(path)} has no such version.`, hint);
}

async function previewOf(store: Store, entry: Entry): Promise<Preview> {
  if (entry.size === 0) return { kind: "none", reason: "This file is empty." };
  const kind = previewKindOf(nameOf(entry.path));
  if (kind) return { kind };
  try {
    const text = await textOf(store, entry, PREVIEW_BYTES);
    if (text !== undefined) return { kind: "text", text, isWhole: entry.size <= PREVIEW_BYTES };
    return { kind: "none", reason: "There is no preview for this kind of file." };
  } catch (error) {
    // The list of versions is needed most when one of them cannot be read.
    if (error instanceof LarderError) return { kind: "none", reason: error.message };
    throw error;
  }
}

/** The start of a file, if it is text. */
async function textOf(store: Store, entry: Entry, most: number): Promise<string | undefined> {
  if (entry.kind !== "file") return undefined;
  const bytes = new Uint8Array(Math.min(entry.size, most));
  using opened = store.reader.open(entry, { rewarm: false });
  let length = 0;
  for await (const piece of opened.read(0, bytes.length)) {
    bytes.set(piece, length);
    length += piece.length;
  }
  // Only a byte-order mark tells UTF-16 from binary data here.
  if (bytes.includes(0) && bytes[0] + bytes[1] !== 0xFF + 0xFE) return undefined;
  // The limit may have cut through a character.
  const ends = entry.size > most ? [0, 1, 2, 3] : [0];
  return ends.values().map((cut) => decodeTypedText(bytes.subarray(0, length - cut)))
    .find((text) => text !== undefined && !text.includes("\0"));
}

async function hunksOf(store: Store, from: Entry, to: Entry): Promise<DiffView["hunks"]> {
  if (Math.max(from.size, to.size) > MAX_DIFF_BYTES) {
    return `Only files of up to ${formatSize(MAX_DIFF_BYTES)} are compared here. Download both.`;
  }
  const before = await textOf(store, from, MAX_DIFF_BYTES);
  const after = await textOf(store, to, MAX_DIFF_BYTES);
  if (before === undefined || after === undefined) return "Only text can be compared.";
  const { structuredPatch } = await import("diff");
  const limits = { maxEditLength: MAX_CHANGED_LINES, timeout: MAX_DIFF_MS };
  const patch = structuredPatch("", "", before, after, "", "", { context: 3, ...limits });
  if (!patch) return "Too many lines differ to show them here. Download both.";
  if (patch.hunks.length > 0) return patch.hunks;
  return from.etag === to.etag
    ? "The content is the same."
    : "Only the encoding or the line endings differ.";
}
