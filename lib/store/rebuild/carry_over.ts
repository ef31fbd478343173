/** What only the old catalog knew, as far as it can still be read. */
import { type Database, isCorruptDatabase } from "../../system/sqlite.ts";
import { ColdWriter } from "../chunks/cold_writer.ts";
import type { StoreParts } from "../recovery/start.ts";
import { cool, hotPages, idleGroups } from "../upkeep/cooling.ts";
import { checkColdPack } from "../upkeep/pack_check.ts";

/** Small tables that refer to nothing by number. */
const COPIED_TABLES = ["reports", "sessions", "notes", "alerts", "reported", "usage"];
/** As a time of use, this marks a hot copy that had been dropped. */
const DROPPED = 0;

const HOT_COPIES = `SELECT h.chunk AS n, c.id,
    EXISTS (SELECT 1 FROM cold WHERE chunk = h.chunk AND NOT damaged) AS isCold
  FROM hot h JOIN chunks c ON c.n = h.chunk WHERE h.chunk > ? AND h.chunk <= ?`;
const LAST_USE = "SELECT used FROM hot WHERE chunk = (SELECT n FROM chunks WHERE id = ?)";

export function unlessCorrupt<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (isCorruptDatabase(error)) return undefined;
    throw error;
  }
}

export async function carryOver(parts: StoreParts, old: Database | undefined): Promise<void> {
  const { db } = parts;
  for (const table of COPIED_TABLES) {
    const rows = unlessCorrupt(() => old?.all<Record<string, string>>(`SELECT * FROM ${table}`));
    for (const values of rows?.map(Object.values) ?? []) {
      db.run(`INSERT OR IGNORE INTO ${table} VALUES (${values.map(() => "?").join()})`, ...values);
    }
  }
  // A pack's index does not show the damage that was found in its blocks.
  const flawed = "SELECT name FROM packs WHERE tier = 'cold' AND flawed";
  const present = parts.coldIndex.packSizes();
  for (const name of unlessCorrupt(() => old?.column<string>(flawed)) ?? []) {
    if (present.has(name)) await checkColdPack(parts, name);
  }
  await restoreTiers(parts, old);
}

/**
 * A hot pack still holds the records that cooling dropped. So a chunk that is in both tiers counts
 * as cold unless the old catalog had it hot. `cool` reads the cold copy before it drops the other.
 */
async function restoreTiers(parts: StoreParts, old: Database | undefined): Promise<void> {
  const { db } = parts;
  for await (const page of hotPages(parts)) {
    const copies = db.all<{ n: number; id: Uint8Array; isCold: number }>(HOT_COPIES, ...page);
    db.transaction(() => {
      for (const { n, id, isCold } of copies) {
        const used = unlessCorrupt(() => old?.value<number>(LAST_USE, id)) ??
          (isCold ? DROPPED : undefined);
        if (used !== undefined) db.run("UPDATE hot SET used = ? WHERE chunk = ?", used, n);
      }
    });
  }
  const writer = new ColdWriter(parts);
  for await (const group of idleGroups(parts, DROPPED)) await cool(parts, writer, group, DROPPED);
}
