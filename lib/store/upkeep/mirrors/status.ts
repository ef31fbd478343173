/** How the mirrors stand, for people. */
import { SECOND } from "../../../core/limits.ts";
import type { Alert, MirrorStatus, OffSiteStatus } from "../../../core/protocol.ts";
import { quoted } from "../../../core/text.ts";
import { isoTime } from "../../../core/times.ts";
import type { Catalog } from "../../catalog/catalog.ts";
import type { Replicator } from "./replicator.ts";

/** A copy is due within `--cold-after`. It lags once it has had twice that, and this much more. */
const LAG_MARGIN_MS = 5 * SECOND;

export interface StatusContext {
  catalog: Catalog;
  now: number;
  /** The stamp of the last record that a mirror should have. Alerts about it do not count. */
  lastNews: number;
}

/** The time of the oldest thing that it lacks. */
function behindSince(
  { wholeUntil }: Replicator,
  { catalog, lastNews, now }: StatusContext,
): number | undefined {
  const first = catalog.history.firstStampAfter(wholeUntil) ??
    (lastNews > wholeUntil ? lastNews : undefined);
  return first === undefined ? undefined : Math.min(catalog.labels.timeOf(first), now);
}

export function mirrorStatus(replicator: Replicator, context: StatusContext): MirrorStatus {
  const { catalog, now } = context;
  const { mirror, seenAt, wholeUntil } = replicator;
  const since = behindSince(replicator, context);
  // One that is ahead, or another server's, is no copy of what is here.
  const isForeign = ["locked", "conflict"].includes(mirror.problem?.code ?? "");
  const hasNone = isForeign || (wholeUntil === 0 && (since !== undefined || mirror.isNew));
  return {
    url: mirror.place.url,
    needsKey: mirror.needsKey,
    wholeUntil: hasNone
      ? null
      : since === undefined
      ? isoTime(now)
      : catalog.labels.iso(wholeUntil),
    behindSince: since === undefined ? null : isoTime(since),
    awaySince: mirror.problem?.code === "unavailable" ? isoTime(seenAt) : undefined,
    sharesDisk: mirror.sharesDiskWithData || undefined,
    problem: mirror.problem?.toJSON(),
  };
}

export function offSiteStatus(replicator: Replicator, context: StatusContext): OffSiteStatus {
  const { catalog, now } = context;
  const { url, behindSince, wholeUntil, problem } = mirrorStatus(replicator, context);
  const onlyHot = Math.max(0, catalog.chunks.totalBytes() - catalog.packs.totals("cold").live);
  const unsent = replicator.lacking().reduce((sum, { live }) => sum + live, 0);
  const { namesUntil = replicator.wholeUntil } = replicator;
  return {
    url,
    behindSince: behindSince ?? (unsent > 0 ? isoTime(now) : null),
    waitingBytes: onlyHot + unsent,
    journalUntil: namesUntil ? catalog.labels.iso(namesUntil) : null,
    wholeUntil,
    problem,
  };
}

/** What to raise for a mirror, or when to look again. */
export function mirrorAlert(
  replicator: Replicator,
  context: StatusContext & { coldAfter: number; awayMs: number },
): Pick<Alert, "mirror" | "text"> | number {
  const { awayMs, coldAfter, now } = context;
  const { problem, place: { url } } = replicator.mirror;
  if (problem?.code === "unavailable" && awayMs > 0 && now < replicator.seenAt + awayMs) {
    return replicator.seenAt + awayMs;
  }
  if (problem) return { mirror: url, text: `${problem.message} ${problem.hint}` };
  const since = behindSince(replicator, context);
  if (since === undefined) return Infinity;
  const due = Math.max(since, replicator.presentSince) + 2 * coldAfter + LAG_MARGIN_MS;
  const text =
    `The mirror ${quoted(url)} lags: it lacks what was backed up from ${isoTime(since)} on. ` +
    "It is still being copied to. If this stays, check its speed.";
  return now < due ? due : { mirror: url, text };
}
