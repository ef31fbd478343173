/** What the store remembers about its own work. Only the catalog knows it. */
import type { UsageSample } from "../../core/browsing.ts";
import { DAY, MINUTE } from "../../core/limits.ts";
import { Table } from "./sql.ts";

/** The stamp of the last purge. */
export const LAST_PURGE = "purged";
/** One sample of usage is kept for each of these. */
const SAMPLE_STEP_MS = 5 * MINUTE;
const SAMPLES_KEPT_MS = 90 * DAY;
const USAGE_NOW = `SELECT ?1 AS time, total(size) FILTER (WHERE tier = 'hot') AS hot,
  total(size) FILTER (WHERE tier = 'cold') AS cold FROM packs`;

/** Every write here is dropped if the disk is full. */
export class Marks extends Table {
  /** A moment that a job keeps under a name of its own, such as that of its last run. */
  get(name: string): number | undefined {
    const sql = "SELECT value FROM marks WHERE name = ? AND value BETWEEN 0 AND 8.64e15";
    return this.db.value<number>(sql, name);
  }

  /** Nothing for a moment in the future, which a wrong clock has left. */
  past(name: string, now: number): number | undefined {
    const moment = this.get(name);
    return moment !== undefined && moment <= now ? moment : undefined;
  }

  set(name: string, value: number | undefined): void {
    const sql = "INSERT OR REPLACE INTO marks (name, value) VALUES (?, ?)";
    this.tryWrite(() => this.db.run(sql, name, value));
  }

  sampleUsage(now: number): void {
    this.tryWrite(() => {
      const sample = `INSERT OR REPLACE INTO usage (time, hot, cold) ${USAGE_NOW}`;
      this.db.run(sample, now - now % SAMPLE_STEP_MS);
      this.db.run("DELETE FROM usage WHERE time < ?", now - SAMPLES_KEPT_MS);
    });
  }

  /** What each tier has held, oldest first and the present last. */
  usageUntil(now: number): UsageSample[] {
    const past = this.db.all<UsageSample>("SELECT * FROM usage WHERE time < ? ORDER BY time", now);
    return [...past, this.db.get<UsageSample>(USAGE_NOW, now)!];
  }
}
