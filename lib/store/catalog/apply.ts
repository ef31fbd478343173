/** How each journal record changes the catalog: the same code when it is written and replayed. */
import { totalSize } from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import { HOUR } from "../../core/limits.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { sqlWithin } from "../../system/sqlite.ts";
import type { JournalRecord, VersionRecord } from "../formats/journal_records.ts";
import { ChunkIndex } from "./chunks.ts";
import { FolderTable } from "./folders.ts";
import { MAX_QUIET_MS } from "./history.ts";
import { HotCopies } from "./hot_copies.ts";
import { LAST_PURGE, Marks } from "./marks.ts";
import { NameIndex } from "./name_index.ts";
import { sqlOverheadWithin, Table } from "./sql.ts";
import { type Draft, draftSum } from "./uncommitted.ts";
import { addVersions, removeVersions } from "./versions.ts";

/** How long a commit can be repeated and get the same answer. A later repeat changes nothing. */
const COMMIT_KEY_MS = 6 * HOUR;

export class Applier extends Table {
  readonly #chunks = new ChunkIndex(this.db);
  readonly #folders = new FolderTable(this.db);

  apply(record: JournalRecord): void {
    const gap = `INSERT INTO gaps (since, until) SELECT time, ?1 FROM position
      WHERE time > 0 AND ?1 - time > ?2`;
    this.db.run(gap, record.time, MAX_QUIET_MS);
    this.db.run("UPDATE position SET time = max(time, ?)", record.time);
    switch (record.type) {
      case "journal":
        this.db.insertAll("INSERT INTO gaps (since, until) VALUES (?, ?)", record.gaps ?? []);
        return this.#useVersionIds(record.nextVersion - 1);
      case "commit":
        return this.#commit(record);
      case "draft":
        return this.#draft(record);
      case "abandon":
        return this.#abandon(record.version);
      case "claim":
        return this.#claim(record);
      case "point":
        return this.#point(record);
      case "token":
        return this.#token(record);
      case "revoke":
        return void this.db.run("DELETE FROM tokens WHERE name = ?", record.name);
      case "pin": {
        const sql = "UPDATE points SET pin = ? WHERE folder = ? AND time = ?";
        return void this.db.run(sql, record.note, record.folder, record.point);
      }
      case "prune":
        return this.#prune(record);
      case "clock": {
        const { spans, alternatives, unsetSince } = record;
        this.db.run("DELETE FROM clock");
        this.db.run(
          "INSERT INTO clock (state) VALUES (?)",
          JSON.stringify({ spans, alternatives, unsetSince }),
        );
        return this.forgetClockState();
      }
      case "alert":
        return this.#alert(record);
      case "reported": {
        const sql = "INSERT OR REPLACE INTO reported_changes (folder, until) VALUES (?, ?)";
        return void this.db.run(sql, record.folder, record.until);
      }
      default:
        throw new LarderError(
          "newer-format",
          `The journal holds a record of the unknown type ${quoted(record["type"])}.`,
          "Upgrade Larder.",
        );
    }
  }

  #commit(record: JournalRecord<"commit">): void {
    const { time, key, previousHead, folder, versions } = record;
    if (key !== undefined) {
      this.db.run("DELETE FROM commits WHERE time < ?", time - COMMIT_KEY_MS);
      const remember = `INSERT OR REPLACE INTO commits (time, key, previous_head)
        VALUES (?, ?, coalesce(?, (SELECT head FROM folders WHERE path = ?)))`;
      this.db.run(remember, time, key, previousHead, folder);
    }
    addVersions(this.db, record);
    this.#addChunkLists(versions, time);
    this.#chargeOverhead(versions.map(({ id }) => id), +1);
    for (const path of this.#folders.paths()) {
      if (versions.some((version) => isWithin(version.path, path))) this.#setHead(path, time);
    }
    this.#useVersionIds(versions.reduce((highest, { id }) => Math.max(highest, id), 0));
  }

  /** Each list is the end of a version or draft, with which that reaches its size. */
  #addChunkLists(lists: Pick<VersionRecord, "id" | "size" | "chunks">[], time: number): void {
    const known = this.#chunks.find(lists.flatMap(({ chunks = [] }) => chunks.map(([id]) => id)));
    const rows: [version: number, offset: number, chunk: number][] = [];
    for (const { id: version, size: end = 0, chunks = [] } of lists) {
      let offset = end - totalSize(chunks);
      for (const [id, size] of chunks) {
        const chunk = known.get(id);
        rows.push([version, offset, chunk?.good ? chunk.n : this.#chunks.addLost(id, size)]);
        offset += size;
      }
    }
    this.db.insertAll("INSERT INTO parts (version, offset, chunk) VALUES (?, ?, ?)", rows);
    new HotCopies(this.db).touch(rows.map(([, , n]) => n), this.labels.timeOf(time));
  }

  #draft({ time, key, version, offset, chunks }: JournalRecord<"draft">): void {
    const size = offset + totalSize(chunks);
    const known = this.db.get<Draft>("SELECT * FROM drafts WHERE version = ?", version);
    const crc = known?.crc === null ? null : draftSum(chunks.map(([id]) => id), known?.crc);
    const sql = `INSERT OR REPLACE INTO drafts (version, key, size, time, crc, chunks)
      VALUES (?, ?, ?, ?, ?, ?)`;
    this.db.run(sql, version, key, size, time, crc, (known?.chunks ?? 0) + chunks.length);
    this.#addChunkLists([{ id: version, size, chunks }], time);
    this.#useVersionIds(version);
  }

  #abandon(version: number): void {
    if (this.db.run("DELETE FROM drafts WHERE version = ?", version) === 0) return;
    const remove = "DELETE FROM parts WHERE version = ? RETURNING chunk";
    this.#chunks.addGcCandidates(this.db.column<number>(remove, version));
  }

  #claim({ time, path, owner, host, source, retired }: JournalRecord<"claim">): void {
    for (const other of this.#folders.overlapping(path)) {
      this.db.run("DELETE FROM folders WHERE path = ?", other.path);
    }
    const sql = `INSERT INTO folders (path, owner, host, source, head, retired)
      VALUES (?, ?, ?, ?, ?, ?)`;
    this.db.run(sql, path, owner, host, source, time, retired ? 1 : 0);
  }

  #point({ folder, time, gaps = [], held }: JournalRecord<"point">): void {
    const point = "INSERT OR IGNORE INTO points (folder, time, held_since) VALUES (?, ?, ?)";
    this.db.run(point, folder, time, held ? time : null);
    const sql = "INSERT OR IGNORE INTO point_gaps (folder, time, path, reason) VALUES (?, ?, ?, ?)";
    this.db.insertAll(sql, gaps.map((gap) => [folder, time, ...gap]));
  }

  #token({ id, hash, name, role, prefix, quota, time }: JournalRecord<"token">): void {
    const sql = `INSERT OR REPLACE INTO tokens (id, hash, name, role, prefix, quota, time, stored,
      overhead)
      VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7,
        (SELECT total(original - repeated) FROM dirs WHERE ?6 IS NOT NULL AND ${
      sqlWithin("path", 5)
    }),
        iif(?6 IS NULL, 0, ${sqlOverheadWithin("?5")}))`;
    this.db.run(sql, id, hash, name, role, prefix, quota, time);
  }

  #alert({ alert, state, unsent, loss }: JournalRecord<"alert">): void {
    const sql =
      "INSERT INTO alerts (id, stored) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET stored = ?2";
    if (state === "closed" && !unsent) this.db.run("DELETE FROM alerts WHERE id = ?", alert.id);
    else this.db.run(sql, alert.id, JSON.stringify({ alert, state, unsent, loss }));
  }

  /** Adds the overhead of versions to the tokens with a quota, or with the sign -1 takes it off. */
  #chargeOverhead(ids: number[], sign: number): void {
    const listed = "json_each(?1) j CROSS JOIN versions v ON v.id = j.value";
    const sql = `UPDATE tokens SET overhead = overhead + ?2 * ${
      sqlOverheadWithin("tokens.prefix", listed)
    }
      WHERE quota NOT NULL`;
    this.db.run(sql, ids, sign);
  }

  #prune(record: JournalRecord<"prune">): void {
    const { time, points = [], thinned = [], held = [], versions = [], purging } = record;
    const { db } = this;
    for (const point of points) {
      db.run("DELETE FROM points WHERE folder = ? AND time = ?", ...point);
      db.run("DELETE FROM point_gaps WHERE folder = ? AND time = ?", ...point);
    }
    const thin = `INSERT INTO thinned (folder, until) VALUES (?1, ?2)
      ON CONFLICT DO UPDATE SET until = max(until, ?2)`;
    for (const mark of thinned) db.run(thin, ...mark);
    for (const hold of held) {
      db.run("UPDATE points SET held_since = ?3 WHERE folder = ?1 AND time = ?2", ...hold);
    }
    this.#chargeOverhead(versions, -1);
    const gone = removeVersions(db, versions);
    if (purging === undefined) return new NameIndex(db).remove(gone);
    new NameIndex(db).clear();
    new Marks(db).set(LAST_PURGE, time);
    for (const table of ["points", "thinned", "reports", "failures", "reported_changes"]) {
      db.run(`DELETE FROM ${table} WHERE ${sqlWithin("folder", 1)}`, purging);
    }
    for (const table of ["folders", "point_gaps"]) {
      db.run(`DELETE FROM ${table} WHERE ${sqlWithin("path", 1)}`, purging);
    }
    // The folder's client must not go on believing that the server has these files.
    for (const { path } of this.#folders.overlapping(purging)) this.#setHead(path, time);
  }

  #setHead(folder: TreePath, time: number): void {
    this.db.run("UPDATE folders SET head = ? WHERE path = ?", time, folder);
  }

  #useVersionIds(highest: number): void {
    this.db.run("UPDATE position SET next_version = max(next_version, ?)", highest + 1);
  }
}
