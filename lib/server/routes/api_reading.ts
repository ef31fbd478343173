/** The half of the client's protocol that gives backups back. See docs/api.md. */
import { LarderError } from "../../core/errors.ts";
import { MAX_BATCH_BYTES, MiB } from "../../core/limits.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import { API, type Status } from "../../core/protocol.ts";
import { RELEASE } from "../../core/release.ts";
import { formatSize } from "../../core/units.ts";
import type { Store } from "../../store/store.ts";
import { batchResponse, jsonResponse } from "../http/batches.ts";
import {
  queryBefore,
  queryFlag,
  queryInteger,
  queryPath,
  queryTime,
  readJson,
} from "../http/request.ts";
import { requireWithin, type Route, type RouteContext } from "../route.ts";
import { CHUNK_LIST } from "./api_schemas.ts";
import { isoTime } from "../../core/times.ts";

/** Many times the longest list. This route's place covers its answer, not a long request. */
const MAX_CHUNK_LIST_BYTES = MiB;

export function readingRoutes(store: Store): Route[] {
  return [
    get("/entries", async (c) => {
      const path = askedPath(c);
      const query = {
        path,
        at: store.tree.momentFor(path, queryTime(c, "at")),
        recursive: queryFlag(c, "recursive"),
        deleted: queryFlag(c, "deleted"),
        previous: queryFlag(c, "previous"),
        chunks: queryFlag(c, "chunks"),
        after: queryPath(c, "after") || undefined,
        view: c.req.query("view"),
      };
      // A restore begins so, and nothing later would notice a file that is left out.
      if (query.recursive && !query.after) await store.requireSoundCatalog({ thoroughly: true });
      const page = store.tree.list(query);
      if (query.after) return page;
      if (query.at !== undefined && !page.self) {
        page.notice ??= store.absences.firstBackupAfter(query.path, query.at);
      }
      const gaps = store.points.gapsAt(query.path, query.at);
      return gaps.length > 0 ? { ...page, gaps } : page;
    }),

    get("/versions", (c) => store.tree.versions(askedPath(c), queryBefore(c))),

    get("/parts", (c) => ({
      chunks: store.tree.chunkList(askedVersion(c, store), queryInteger(c, "offset") ?? 0),
    })),

    get("/status", (c): Status => ({
      serverVersion: RELEASE,
      now: isoTime(Date.now()),
      ...store.status(c.var.caller.prefix),
    })),

    {
      method: "POST",
      path: `${API}/chunks/read`,
      access: "read",
      holds: "download",
      async handle(c) {
        const { chunks } = await readJson(c, CHUNK_LIST, MAX_CHUNK_LIST_BYTES);
        const batch = store.reader.prepareBatch(c.var.caller.prefix, chunks);
        requireOneBatch(batch.size);
        return batchResponse(c, batch.writeTo);
      },
    },
  ];
}

function get(path: string, answer: (c: RouteContext) => object | Promise<object>): Route {
  return {
    method: "GET",
    path: API + path,
    access: "read",
    handle: async (c) => jsonResponse(c, await answer(c)),
  };
}

function askedPath(c: RouteContext): TreePath {
  if (c.req.query("path") === undefined) return c.var.caller.prefix;
  const path = queryPath(c, "path");
  requireWithin(c, path);
  return path;
}

/** Ids can be counted through, so another subtree's version looks like one that does not exist. */
function askedVersion(c: RouteContext, store: Store): number {
  const id = queryInteger(c, "version");
  if (id === undefined) {
    throw new LarderError("bad-request", "The query names no version.", "Add ?version=ID.");
  }
  const entry = store.tree.version(id);
  if (entry && isWithin(entry.path, c.var.caller.prefix)) return id;
  throw new LarderError("not-found", `There is no version ${id}.`, "List the file's versions.");
}

function requireOneBatch(size: number): void {
  if (size <= MAX_BATCH_BYTES) return;
  throw new LarderError(
    "too-large",
    `These chunks are over the limit of ${formatSize(MAX_BATCH_BYTES)} for one batch.`,
    "Ask for fewer at a time.",
  );
}
