/**
 * Finds lost chunks in the dead space of packs. A start adopts a pack whose removal a kill broke
 * off, and its copies count again. A power cut can then take the catalog back to when they did not.
 */
import type { ChunkId } from "../../core/chunks.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { scanRecords } from "../formats/hot_pack.ts";
import type { StoreParts } from "../recovery/start.ts";

type Parts = Pick<StoreParts, "chunks" | "cold" | "coldIndex" | "db" | "disk" | "hotIndex" | "now">;

/** A chunk with a listed copy was lost to damage, and must not slow every start. */
const UNCOPIED = `SELECT 1 FROM lost l WHERE NOT EXISTS (SELECT 1 FROM hot WHERE chunk = l.chunk)
  AND NOT EXISTS (SELECT 1 FROM cold WHERE chunk = l.chunk)`;
const IS_UNCOPIED = `${UNCOPIED} AND l.chunk = (SELECT n FROM chunks WHERE id = unhex(?))`;
const WITH_DEAD_SPACE = "SELECT name, tier, size FROM packs WHERE live < held ORDER BY n DESC";

/** Call it once the journal is applied, and before housekeeping can remove a pack. */
export async function relistLostChunks(parts: Parts): Promise<void> {
  const { db } = parts;
  if (!db.get(UNCOPIED)) return;
  for (const pack of db.all<{ name: string; tier: string; size: number }>(WITH_DEAD_SPACE)) {
    if (pack.tier === "hot") relistHot(parts, pack.name, pack.size);
    else await relistCold(parts, pack.name, pack.size);
    if (!db.get(UNCOPIED)) return;
    await yieldIfDue();
  }
}

function isWanted({ db }: Parts, id: ChunkId): boolean {
  return db.get(IS_UNCOPIED, id) !== undefined;
}

function relistHot(parts: Parts, name: string, size: number): void {
  const { db, disk, hotIndex, now } = parts;
  using file = disk.open(`hot/${name}`, "read");
  for (const record of scanRecords(file, 0, name)) {
    if (record.damaged || !isWanted(parts, record.id)) continue;
    db.transaction(() => {
      hotIndex.add(name, size, [record], now());
      // The pack held these bytes all along.
      db.run("UPDATE packs SET held = held - ? WHERE name = ?", record.size, name);
    });
  }
}

async function relistCold(parts: Parts, name: string, packSize: number): Promise<void> {
  const { chunks, cold, coldIndex, db } = parts;
  const index = await cold.readIndex(name, packSize);
  const blocks = coldIndex.blocksOf(name);
  db.transaction(() => {
    for (const [i, block] of index?.blocks.entries() ?? []) {
      let within = 0;
      for (const [id, size, crc] of block.chunks) {
        if (isWanted(parts, id)) {
          const n = chunks.numberOfCopy(id, size, crc, false);
          db.run("INSERT INTO cold VALUES (?, ?, ?, 0)", n, blocks[i].block, within);
          // No read-back has covered this copy since it was unlisted.
          db.run("UPDATE packs SET live = live + ?, checked = 0 WHERE name = ?", size, name);
        }
        within += size;
      }
    }
  });
}
