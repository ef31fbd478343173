/** Restore points, pins, and the two ways to remove history. See docs/api.md. */
import * as v from "valibot";
import { LRUCache } from "lru-cache";
import { LarderError } from "../../core/errors.ts";
import { MAX_NOTE_LENGTH, SECOND } from "../../core/limits.ts";
import { isWithin, parseTreePath } from "../../core/paths.ts";
import { parsePolicy } from "../../core/policy.ts";
import {
  API,
  type PointsPage,
  type Prepared,
  type Pruned,
  type Removal,
} from "../../core/protocol.ts";
import { pause } from "../../core/scheduling.ts";
import { parseTime } from "../../core/typed_times.ts";
import type { Store } from "../../store/store.ts";
import { jsonResponse } from "../http/batches.ts";
import { queryBefore, queryFlag, queryPath, readJson } from "../http/request.ts";
import { requireWithin, type Route, type RouteContext } from "../route.ts";
import { apiPost } from "./api_post.ts";

/** Far below any proxy's timeout. The client asks again until the work is done. */
const ANSWER_WITHIN_MS = SECOND / 2;
/** Each may hold a report of a thousand paths. Beyond it the one least lately asked about goes. */
const MAX_REMOVALS = 32;
/** A page of restore points whose changes are counted. */
const COUNTED_POINTS = 50;
/** Longer than any policy, time or id. */
const MAX_WORD_LENGTH = 200;

const word = v.pipe(v.string(), v.maxLength(MAX_WORD_LENGTH));
const path = v.pipe(v.string(), v.transform(parseTreePath));
const dryRun = v.optional(v.boolean());
const at = v.optional(v.pipe(word, v.transform((text) => parseTime(text, Date.now()))));
const note = v.optional(v.pipe(
  v.string(),
  v.maxLength(MAX_NOTE_LENGTH),
  v.check((text) => text.isWellFormed() && !text.includes("\0"), "expected Unicode without NUL"),
));
// Strict, since a misspelt `dryRun` must not be dropped.
const PRUNE = v.strictObject({
  keep: v.optional(word),
  dryRun,
  releaseHolds: v.optional(v.boolean()),
});
const PURGE = v.strictObject({ path, dryRun });
const REMOVAL = v.object({ id: word });
const PIN = v.object({ path, at, note });

/** `serverKeep` is the policy of a prune that names none. */
export function retentionRoutes(
  { points, pruner }: Pick<Store, "points" | "pruner">,
  serverKeep?: string,
): Route[] {
  const removals = new Removals();
  return [
    apiPost("/prune", "admin", async (c): Promise<Prepared> => {
      const { keep = serverKeep, ...options } = await readJson(c, PRUNE);
      if (keep === undefined) return { id: null };
      const policy = parsePolicy(keep);
      return { id: removals.prepare(() => pruner.prune(policy, options)), keep };
    }),

    apiPost("/purge", "admin", async (c): Promise<Prepared> => {
      const { path, dryRun } = await readJson(c, PURGE);
      return { id: removals.prepare(() => pruner.purge(path, { dryRun })) };
    }),

    apiPost("/removals", "admin", async (c) => removals.run((await readJson(c, REMOVAL)).id)),

    apiPost("/pin", "admin", async (c) => {
      const { path, at, note } = await readJson(c, PIN);
      return points.pin(path, at, note);
    }),

    apiPost("/unpin", "admin", async (c) => {
      const { path, at } = await readJson(c, PIN);
      return points.unpin(path, at);
    }),

    {
      method: "GET",
      path: `${API}/points`,
      access: "read",
      handle: async (c) => jsonResponse(c, await askedPoints(c, points)),
    },
  ];
}

async function askedPoints(c: RouteContext, points: Store["points"]): Promise<PointsPage> {
  const path = queryPath(c, "path");
  requireWithin(c, path);
  const counts = queryFlag(c, "changes");
  const all = points.list(path, queryBefore(c), counts ? COUNTED_POINTS : undefined);
  const { folder } = all;
  const page = queryFlag(c, "pinned") ? { folder, points: points.pinned(folder) } : all;
  if (isWithin(folder, c.var.caller.prefix)) {
    for (const point of counts ? page.points : []) point.changes = await points.changesOf(point);
    return page;
  }
  // A note may speak of any part of the folder, and this token reaches only one.
  return { ...page, points: page.points.map((point) => ({ ...point, note: undefined })) };
}

interface PendingRemoval {
  work(): Promise<Pruned>;
  outcome?: Promise<Removal>;
}

/**
 * Work is first given an id and only then run by it. So a request that is sent again never runs it
 * twice, not even after a restart, and never reports the nothing that a second run would remove.
 */
class Removals {
  readonly #prepared = new LRUCache<string, PendingRemoval>({ max: MAX_REMOVALS });

  prepare(work: PendingRemoval["work"]): string {
    const id = crypto.randomUUID();
    this.#prepared.set(id, { work });
    return id;
  }

  /** Starts the work unless it has begun, and waits a little for its end. */
  async run(id: string): Promise<Removal> {
    const removal = this.#prepared.get(id);
    if (!removal) {
      throw new LarderError(
        "not-found",
        "The server knows no such prune or purge. It may have restarted.",
        "Begin it again.",
      );
    }
    removal.outcome ??= removal.work().then((pruned) => ({ running: false, pruned }), (error) => {
      if (error instanceof LarderError) return { running: false, error: error.toJSON() };
      throw error;
    });
    const answered = new AbortController();
    const waited = pause(ANSWER_WITHIN_MS, answered.signal).then(() => ({ running: true }));
    return await Promise.race([removal.outcome, waited]).finally(() => answered.abort());
  }
}
