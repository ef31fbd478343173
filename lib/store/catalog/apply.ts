/** How each journal record changes the catalog: the same code when it is written and replayed. */
import { totalSize } from "../../core/chunks.ts";
import { LarderError } from "../../core/errors.ts";
import { HOUR } from "../../core/limits.ts";
import { isWithin, type TreePath } from "../../core/paths.ts";
import { quoted } from "../../core/text.ts";
import { type Database, sqlWithin } from "../../system/sqlite.ts";
import type {
  ClaimRecord,
  CommitRecord,
  DraftRecord,
  JournalRecord,
  TokenRecord,
  VersionRecord,
} from "../formats/journal_records.ts";
import { MAX_QUIET_MS } from "../retention/ages.ts";
import { applyPrune } from "./apply_prune.ts";
import type { ChunkIndex } from "./chunks.ts";
import { noteTurnover } from "./turnover.ts";
import { addVersions } from "./versions.ts";

/** How long a commit can be repeated and get the same answer. A later repeat changes nothing. */
const COMMIT_KEY_MS = 6 * HOUR;

/** The chunks with which a version or draft reaches its size. */
type Tail = Pick<VersionRecord, "id" | "size" | "chunks">;

export class Applier {
  constructor(private readonly db: Database, private readonly chunks: ChunkIndex) {}

  /** Call it inside a transaction. */
  apply(record: JournalRecord): void {
    const gap = "INSERT INTO gaps SELECT time, ?1 FROM ledger WHERE time > 0 AND ?1 - time > ?2";
    this.db.run(gap, record.time, MAX_QUIET_MS);
    this.db.run("UPDATE ledger SET time = max(time, ?)", record.time);
    switch (record.type) {
      case "journal":
        for (const gap of record.gaps ?? []) this.db.run("INSERT INTO gaps VALUES (?, ?)", ...gap);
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
        this.db.run("INSERT OR IGNORE INTO points VALUES (?, ?, NULL)", record.folder, record.time);
        return;
      case "token":
        return this.#token(record);
      case "revoke":
        this.db.run("DELETE FROM tokens WHERE name = ?", record.name);
        return;
      case "pin":
        return void this.db.run(
          "UPDATE points SET pin = ? WHERE folder = ? AND time = ?",
          ...[record.note, record.folder, record.point],
        );
      case "prune":
        return applyPrune(this.db, record);
      default:
        throw new LarderError(
          "newer-format",
          `The journal holds a record of the unknown type ${quoted(record["type"])}.`,
          "Upgrade Larder.",
        );
    }
  }

  #commit({ time, key, previousHead, folder, versions }: CommitRecord): void {
    if (key !== undefined) {
      this.db.run("DELETE FROM commits WHERE time < ?", time - COMMIT_KEY_MS);
      const remember = `INSERT OR REPLACE INTO commits
        VALUES (?, ?, coalesce(?, (SELECT head FROM folders WHERE path = ?)))`;
      this.db.run(remember, time, key, previousHead, folder);
    }
    const tallies = addVersions(this.db, versions, time, folder);
    this.#addParts(versions, time);
    for (const path of this.db.column<TreePath>("SELECT path FROM folders")) {
      if (!versions.some((version) => isWithin(version.path, path))) continue;
      this.db.run("UPDATE folders SET head = ? WHERE path = ?", time, path);
      const turnover = { replaced: 0, gained: 0 };
      for (const [directory, { replaced, files }] of tallies) {
        if (!isWithin(directory, path)) continue;
        turnover.replaced += replaced;
        turnover.gained += files;
      }
      noteTurnover(this.db, path, time, turnover);
    }
    this.#useVersionIds(versions.reduce((highest, { id }) => Math.max(highest, id), 0));
  }

  #addParts(tails: Tail[], time: number): void {
    const known = this.chunks.findAll(tails.flatMap(({ chunks = [] }) => chunks.map(([id]) => id)));
    const rows: [version: number, offset: number, chunk: number][] = [];
    for (const { id: version, size: end = 0, chunks = [] } of tails) {
      let offset = end - totalSize(chunks);
      for (const [id, size] of chunks) {
        const chunk = known.get(id);
        const n = chunk?.good ? chunk.n : this.chunks.numberOfPart(id, size);
        rows.push([version, offset, n]);
        offset += size;
      }
    }
    this.db.insertAll("INSERT INTO parts VALUES (?, ?, ?)", rows);
    this.chunks.touchAll(rows.map(([, , n]) => n), time);
  }

  #draft({ time, key, version, offset, chunks }: DraftRecord): void {
    const size = offset + totalSize(chunks);
    this.db.run("INSERT OR REPLACE INTO drafts VALUES (?, ?, ?, ?)", version, key, size, time);
    this.#addParts([{ id: version, size, chunks }], time);
    this.#useVersionIds(version);
  }

  #abandon(version: number): void {
    if (this.db.run("DELETE FROM drafts WHERE version = ?", version) === 0) return;
    const remove = "DELETE FROM parts WHERE version = ? RETURNING chunk";
    for (const n of this.db.column<number>(remove, version)) this.chunks.release(n);
  }

  #claim({ time, path, owner, host, source }: ClaimRecord): void {
    for (const other of this.db.column<TreePath>("SELECT path FROM folders")) {
      if (!isWithin(other, path) && !isWithin(path, other)) continue;
      this.db.run("DELETE FROM folders WHERE path = ?", other);
    }
    this.db.run("INSERT INTO folders VALUES (?, ?, ?, ?, ?)", path, owner, host, source, time);
  }

  #token({ id, hash, name, role, prefix, quota, time }: TokenRecord): void {
    const insert = `INSERT OR REPLACE INTO tokens VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7,
      (SELECT total(original) FROM dirs WHERE ?6 IS NOT NULL AND ${sqlWithin("path", 5)}))`;
    this.db.run(insert, id, hash, name, role, prefix, quota, time);
  }

  #useVersionIds(highest: number): void {
    this.db.run("UPDATE ledger SET next_version = max(next_version, ?)", highest + 1);
  }
}
