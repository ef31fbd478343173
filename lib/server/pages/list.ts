/** `/list`, `/search`, and pinning from the timeline. */
import { SORT_KEYS } from "../../core/browsing.ts";
import { MINUTE } from "../../core/limits.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import { isoTime } from "../../core/times.ts";
import type { Store } from "../../store/store.ts";
import { link } from "../../web/links.ts";
import { listPage } from "../../web/pages/list.ts";
import { searchPage } from "../../web/pages/search.ts";
import { pageResponse } from "../http/page.ts";
import { queryFlag, queryInteger, queryTime } from "../http/request.ts";
import type { Route, RouteContext } from "../route.ts";
import { pagePath, viewerOf } from "./viewer.ts";
import { isPattern } from "../../core/spelling.ts";

/** What a phone lays out without a wait. */
const PAGE_ROWS = 200;
const MAX_DIFFERENCES = 200;

export function listRoutes(store: Store): Route[] {
  return [
    { method: "GET", path: "/list/*", access: "read", handle: (c) => list(c, store) },
    { method: "GET", path: "/search/*", access: "read", handle: (c) => search(c, store) },
    { method: "POST", path: "/pin/*", access: "admin", handle: (c) => pin(c, store) },
  ];
}

async function list(c: RouteContext, store: Store): Promise<Response> {
  const { base, caller: { prefix } } = c.var;
  const path = pagePath(c, "/list");
  const at = store.tree.momentFor(path, queryTime(c, "at"));
  const self = store.tree.entry(path, at);
  if (self && self.kind !== "directory") {
    return c.redirect(link(base, "/file", path, { version: self.version }));
  }
  // This throws for a path that never was. A new token's own directory comes with its first file.
  if (!self && path !== prefix) store.tree.list({ path, deleted: true, limit: 1 });

  const page = Math.max(queryInteger(c, "page") ?? 1, 1);
  const choice = {
    path,
    sort: SORT_KEYS.find((key) => key === c.req.query("sort")) ?? "name",
    descending: queryFlag(c, "desc"),
    // A deleted directory holds nothing else.
    deleted: queryFlag(c, "deleted") || (!self && at === undefined && path !== prefix),
  };
  const rows = { at, skip: Math.min((page - 1) * PAGE_ROWS, 2 ** 31), limit: PAGE_ROWS };
  const folder = store.points.folderOf(path);
  const timeline = folder !== undefined && isWithin(folder, prefix)
    ? store.points.around(folder, at)
    : undefined;
  const [from, to] = [timeline?.previous, timeline?.chosen].map((point) =>
    point ? Date.parse(point.time) : 0
  );
  const differences = at !== undefined && to > 0 && page === 1
    ? await store.browsing.differences(path, from, to, MAX_DIFFERENCES)
    : undefined;
  return pageResponse(
    c,
    listPage(viewerOf(c), {
      ...choice,
      ...store.browsing.directory({ ...choice, ...rows }),
      ...at !== undefined && { at: isoTime(at), notice: noticeFor(store, path, at) },
      gaps: store.points.gapsAt(path, at),
      ...{ page, timeline, differences, exists: self !== undefined || path === "" },
    }),
  );
}

function noticeFor({ tree, absences }: Store, path: TreePath, at: number): string | undefined {
  if (at > Date.now() + MINUTE) return "That is in the future, so this is the present state.";
  return tree.notice(path, at) ?? absences.firstBackupAfter(path, at);
}

async function search(c: RouteContext, store: Store): Promise<Response> {
  const path = pagePath(c, "/search");
  const query = c.req.query("q") ?? "";
  const after = queryInteger(c, "after");
  const find = (pattern: boolean) =>
    store.search.find({ text: query, pattern, path, after, limit: PAGE_ROWS });
  let pattern = queryFlag(c, "pattern");
  let found = query === "" ? { entries: [] } : await find(pattern);
  if (found.entries.length === 0 && after === undefined && !pattern && isPattern(query)) {
    found = await find(pattern = true);
  }
  return pageResponse(c, searchPage(viewerOf(c), { ...found, path, query, pattern }));
}

async function pin(c: RouteContext, { points }: Store): Promise<Response> {
  const [path, at] = [pagePath(c, "/pin"), queryTime(c, "at")];
  const { time } = await (queryFlag(c, "undo") ? points.unpin(path, at) : points.pin(path, at));
  return c.redirect(link(c.var.base, "/list", path, { at: time }), 303);
}
