/** How much each tier has held over time. Only the catalog knows, so it goes if that is lost. */
import type { UsageSample } from "../../core/browsing.ts";
import { DAY, MINUTE } from "../../core/limits.ts";
import type { Database } from "../../system/sqlite.ts";

/** One sample is kept for each of these. */
const STEP_MS = 5 * MINUTE;
const KEPT_MS = 90 * DAY;

const NOW = `SELECT ?1 AS time, total(size) FILTER (WHERE tier = 'hot') AS hot,
  total(size) FILTER (WHERE tier = 'cold') AS cold FROM packs`;

export function sampleUsage(db: Database, now: number): void {
  db.run(`INSERT OR REPLACE INTO usage ${NOW}`, now - now % STEP_MS);
  db.run("DELETE FROM usage WHERE time < ?", now - KEPT_MS);
}

/** Oldest first, and the present last. */
export function usageUntil(db: Database, now: number): UsageSample[] {
  const past = db.all<UsageSample>("SELECT * FROM usage WHERE time < ? ORDER BY time", now);
  return [...past, db.get<UsageSample>(NOW, now)!];
}
