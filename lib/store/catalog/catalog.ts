/**
 * The catalog is a SQLite index of the journal and the packs, and this folder has all of the store's
 * SQL. It is written only after the sync that it reflects, so it may lag but is never ahead.
 *
 * Names (`tree`, `folders`, `points`, `tokens`, drafts) change only through `apply`, which takes a
 * journal record. The places of chunks (`hot`, `cold`, `packs`) are written by the two tiers.
 * Everything else may be lost at no harm to a backup. No method awaits inside a transaction.
 */
import type { LarderError } from "../../core/errors.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { Database } from "../../system/sqlite.ts";
import type { JournalExtent, JournalRecord, Records } from "../formats/journal_records.ts";
import { Sessions, TokenTable } from "./accounts.ts";
import { AlertTable } from "./alerts.ts";
import { Applier } from "./apply.ts";
import { Browsing } from "./browsing.ts";
import { ChunkIndex } from "./chunks.ts";
import { ColdCopies } from "./cold_copies.ts";
import { FolderTable, PointTable } from "./folders.ts";
import { History } from "./history.ts";
import { HotCopies } from "./hot_copies.ts";
import { foundCorrupt, requireAgreement, requireWholeTables, unlessCorrupt } from "./integrity.ts";
import { Marks } from "./marks.ts";
import { NameIndex } from "./name_index.ts";
import { Packs } from "./packs.ts";
import { PointGaps } from "./point_gaps.ts";
import { hasRightSchema, NAME_TABLES, prepareSchema, resetNames } from "./schema.ts";
import { snapshot } from "./snapshot.ts";
import { Table } from "./sql.ts";
import { Tree } from "./tree.ts";
import { Uncommitted } from "./uncommitted.ts";
import { Absences } from "./absences.ts";

const VACUUM_PAGES = 256;
/** Small tables that refer to nothing by number, and that neither journal nor packs can give back. */
const CARRIED_TABLES = ["reports", "sessions", "marks", "unrecorded_alerts", "usage"];

/** What follows from the names and is not in a snapshot. */
const TOTALS = [
  `SELECT count(*), total(live), total(files), total(bytes), total(original),
    total(live * length(path)) FROM dirs`,
  "SELECT version, key, size, chunks FROM drafts ORDER BY version",
  "SELECT id, stored, overhead FROM tokens ORDER BY id",
];

/** How much of which journal the catalog holds. */
export interface Position extends JournalExtent {
  store: string;
  /** Of the last record. */
  time: number;
  nextVersion: number;
}

const NO_POSITION: Position = { store: "", generation: 0, size: 0, time: 0, nextVersion: 1 };

/** Whoever opened the database closes it. */
export class Catalog extends Table {
  readonly chunks = new ChunkIndex(this.db);
  readonly uncommitted = new Uncommitted(this.db);
  readonly packs = new Packs(this.db);
  readonly hot = new HotCopies(this.db);
  readonly cold = new ColdCopies(this.db);
  readonly tree = new Tree(this.db);
  readonly absences = new Absences(this.db);
  readonly browsing = new Browsing(this.db, this.tree);
  readonly names = new NameIndex(this.db);
  readonly history = new History(this.db);
  readonly alerts = new AlertTable(this.db);
  readonly folders = new FolderTable(this.db);
  readonly points = new PointTable(this.db);
  readonly pointGaps = new PointGaps(this.db);
  readonly tokens = new TokenTable(this.db);
  readonly sessions = new Sessions(this.db);
  readonly marks = new Marks(this.db);
  readonly #applier = new Applier(this.db);

  /** In an empty database that will be thrown away. */
  static temporary(db: Database, store: string, nextVersion = 1): Catalog {
    // One transaction that never ends is the fastest.
    db.exec("BEGIN");
    prepareSchema(db);
    const catalog = new Catalog(db);
    catalog.#begin(store, 0, nextVersion);
    return catalog;
  }

  /** All of the work or none of it. */
  transaction<Result>(work: () => Result): Result {
    return this.db.transaction(work);
  }

  /** For when a check has shown the catalog to be wrong. Gives the error to throw. */
  foundCorrupt(cause: string): LarderError {
    return foundCorrupt(this.db, cause);
  }

  position(): Position {
    const sql = `SELECT store, generation, applied AS size, time, next_version AS nextVersion
      FROM position`;
    return this.db.get(sql) ?? NO_POSITION;
  }

  /** Forgets all names, so that a journal can be applied from its start. */
  startOver(store: string, generation: number): void {
    resetNames(this.db);
    this.forgetClockState();
    this.#begin(store, generation, 1);
  }

  #begin(store: string, generation: number, nextVersion: number): void {
    const sql = `INSERT INTO position (store, generation, applied, time, next_version)
      VALUES (?, ?, 0, 0, ?)`;
    this.db.run(sql, store, generation, nextVersion);
  }

  /** Records that it holds this much of the journal. */
  moveTo({ generation, size }: JournalExtent): void {
    this.db.run("UPDATE position SET generation = ?, applied = ?", generation, size);
  }

  /** Call it inside a transaction. */
  apply(record: JournalRecord): void {
    this.#applier.apply(record);
  }

  /** Gives every folder a new head, so that its client compares it with the server's listing. */
  renewHeads(now: number): void {
    this.db.run("UPDATE position SET time = max(time + 1, ?)", now);
    this.db.run("UPDATE folders SET head = (SELECT time FROM position)");
  }

  /** The names as they are at this call. Records may be applied while it is being read. */
  snapshot(): Records {
    return snapshot(this.db, this.position());
  }

  /** The names as lines that are equal in two catalogs if both have taken the same records. */
  contents(): AsyncGenerator<string, void> {
    const { db } = this;
    const totals = JSON.stringify(TOTALS.map((sql) => db.all(sql)));
    const records = this.snapshot();
    return async function* () {
      yield totals;
      for await (const record of records) {
        // An open draft may be abandoned meanwhile. Its checksum is looked at when it is committed.
        if (record.type === "draft" && record.key.startsWith("[")) continue;
        // A commit's key may expire meanwhile.
        yield JSON.stringify(
          record.type === "commit" ? [record.time, record.folder, record.versions] : record,
        );
      }
    }();
  }

  /** Throws `CORRUPT` unless the tables that a snapshot reads are whole. */
  requireWholeNames(): Promise<void> {
    return requireWholeTables(this.db, [...Object.keys(NAME_TABLES), "chunks"]);
  }

  /** Throws `CORRUPT` unless every table is whole, and agrees with those that follow from it. */
  async requireWhole(): Promise<void> {
    if (!hasRightSchema(this.db)) throw this.foundCorrupt("its schema has changed");
    const tables =
      "SELECT name FROM sqlite_schema WHERE type = 'table' AND sql NOT LIKE '%VIRTUAL%'";
    await requireWholeTables(this.db, this.db.column(tables));
    await requireAgreement(this.db);
  }

  /** Takes over what only an older catalog knew, as far as that can still be read. */
  carryOver(old: Catalog): void {
    for (const table of CARRIED_TABLES) {
      const read = (): Record<string, string>[] => old.db.all(`SELECT * FROM ${table}`);
      for (const row of unlessCorrupt(read) ?? []) {
        const columns = Object.keys(row);
        const into = `INTO ${table} (${columns}) VALUES (${columns.map(() => "?")})`;
        this.db.run(`INSERT OR IGNORE ${into}`, ...Object.values(row));
      }
    }
  }

  /** For a catalog whose pages are each needed about once. */
  useLittleMemory(): void {
    this.db.exec("PRAGMA cache_size = -2048");
  }

  /** Until the result is disposed of, what is deleted is also overwritten in the file. */
  overwriteDeleted(): Disposable {
    this.db.exec("PRAGMA secure_delete = ON");
    return { [Symbol.dispose]: () => this.db.exec("PRAGMA secure_delete = OFF") };
  }

  /** Moves the write-ahead log into the file and gives its space back, if that can be done now. */
  emptyLog(): void {
    this.db.checkpoint("TRUNCATE");
  }

  /** Gives unused pages back to the disk. */
  async shrink(): Promise<void> {
    const freePages = this.db.value<number>("PRAGMA freelist_count")!;
    for (let pages = 0; pages < freePages; pages += VACUUM_PAGES, await yieldIfDue()) {
      this.db.exec(`PRAGMA incremental_vacuum(${VACUUM_PAGES})`);
    }
    this.emptyLog();
  }
}
