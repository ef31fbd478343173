/**
 * The trigrams of the names of all entries up to a watermark. Commits never write here: newer
 * entries are added later, and until then a search reads their names.
 */
import type { TreePath } from "../../core/paths.ts";
import { type Database, sqlWithin } from "../../system/sqlite.ts";
import { Table } from "./sql.ts";
import { fold } from "../../core/spelling.ts";

export interface NamedEntry {
  id: number;
  name: string;
}

/** It holds neither names nor positions, so what it finds must be checked against the name. */
export const CREATE_INDEX = `
  CREATE VIRTUAL TABLE trigrams USING fts5 (name, span, content = '', detail = none,
    columnsize = 0, tokenize = 'trigram case_sensitive 1');
  CREATE TABLE trigrams_watermark (entry INTEGER NOT NULL);
  INSERT INTO trigrams_watermark VALUES (0);`;
export const DROP_INDEX = "DROP TABLE trigrams; DROP TABLE trigrams_watermark;";

/** One look-up covers at most this many ids, which bounds how long it holds the event loop. */
const SPAN_IDS = 65_536;
/** More trigrams than this cost more time than the candidates that they rule out. */
const MAX_TRIGRAMS = 8;
/** A few milliseconds of indexing. */
const NAMES_PER_STEP = 250;

const ROWS = "value ->> 0, value ->> 1, value ->> 2 FROM json_each(?)";

/** Names read, and ids taken from the index, in one step of a few milliseconds. */
const SCAN_STEP = 4096;
const LOOK_UP_STEP = 512;
/** After this many steps, most matches lie elsewhere, and reading the subtree itself is quicker. */
const MAX_INDEX_STEPS = 20;
/** A subtree is read in one step, so a larger one would hold the event loop for too long. */
const MAX_SUBTREE = 65_536;

const SUBTREE = `FROM dirs d CROSS JOIN entries e ON e.dir = d.id WHERE ${sqlWithin("d.path", 1)}`;
const COUNT = `SELECT count(*) FROM (SELECT 1 ${SUBTREE} LIMIT ?2)`;
/** SQLite folds only ASCII, so it lets every other name through. */
const MAY_MATCH = "(instr(lower(e.name), ?2) OR length(e.name) != octet_length(e.name))";
const IS_WITHIN = `(SELECT ${sqlWithin("path", 1)} FROM dirs WHERE id = e.dir)`;
const BY_SUBTREE = `SELECT e.id ${SUBTREE} AND ${MAY_MATCH} AND +e.id > ?3 ORDER BY +e.id`;
const BY_RANGE = `SELECT e.id, e.name FROM entries e
  WHERE e.id > ?3 AND e.id <= ?4 AND ${MAY_MATCH} AND ${IS_WITHIN} ORDER BY e.id`;
const BY_IDS = `SELECT e.id, e.name FROM json_each(?3) j CROSS JOIN entries e ON e.id = j.value
  WHERE ${MAY_MATCH} AND ${IS_WITHIN} ORDER BY e.id`;

export function lastEntry(db: Database): number {
  return db.value<number>("SELECT max(id) FROM entries") ?? 0;
}

export class NameIndex extends Table {
  /** Entries up to this id are in the index. */
  watermark(): number {
    return this.db.value<number>("SELECT entry FROM trigrams_watermark")!;
  }

  isComplete(): boolean {
    return this.watermark() >= lastEntry(this.db);
  }

  /** Adds the next few names. */
  indexMore(): void {
    const next = "SELECT id, name FROM entries WHERE id > ? ORDER BY id LIMIT ?";
    const entries = this.db.all<NamedEntry>(next, this.watermark(), NAMES_PER_STEP);
    if (entries.length === 0) return;
    this.db.transaction(() => {
      this.db.run(`INSERT INTO trigrams (rowid, name, span) SELECT ${ROWS}`, rowsOf(entries));
      this.db.run("UPDATE trigrams_watermark SET entry = ?", entries.at(-1)!.id);
    });
  }

  /** Call it in the transaction that removed the entries. */
  remove(entries: NamedEntry[]): void {
    const watermark = this.watermark();
    const indexed = entries.filter(({ id }) => id <= watermark).sort((a, b) => a.id - b.id);
    const sql = `INSERT INTO trigrams (trigrams, rowid, name, span) SELECT 'delete', ${ROWS}`;
    if (indexed.length > 0) this.db.run(sql, rowsOf(indexed));
    // The ids after the last entry will be given out again.
    this.db.run("UPDATE trigrams_watermark SET entry = min(entry, ?)", lastEntry(this.db));
  }

  /** `remove` leaves trigrams in the file until their pages are merged. This leaves none. */
  clear(): void {
    this.db.run("INSERT INTO trigrams (trigrams) VALUES ('delete-all')");
    this.db.run("UPDATE trigrams_watermark SET entry = 0");
  }

  /** Entries below a path that may match a folded text, by rising id, one step's worth at a time. */
  *candidates(folded: string, path: TreePath, after: number): Generator<NamedEntry[]> {
    const holdsUnder = (most: number): boolean => this.db.value<number>(COUNT, path, most)! < most;
    if (holdsUnder(SCAN_STEP)) return yield* this.#inSubtree(folded, path, after);
    const query = trigramQuery(folded);
    for (let step = 0; after < lastEntry(this.db); step++) {
      if (step === MAX_INDEX_STEPS && holdsUnder(MAX_SUBTREE)) {
        return yield* this.#inSubtree(folded, path, after);
      }
      if (query !== undefined && after < this.watermark()) {
        const { ids, until } = this.#lookUp(query, after);
        yield this.db.all(BY_IDS, path, folded, ids);
        after = until;
      } else {
        yield this.db.all(BY_RANGE, path, folded, after, after + SCAN_STEP);
        after += SCAN_STEP;
      }
    }
  }

  *#inSubtree(folded: string, path: TreePath, after: number): Generator<NamedEntry[]> {
    const ids = this.db.column<number>(BY_SUBTREE, path, folded, after);
    for (let i = 0; i < ids.length; i += LOOK_UP_STEP) {
      yield this.db.all(BY_IDS, path, folded, ids.slice(i, i + LOOK_UP_STEP));
    }
  }

  /** The next ids whose names may match, and the id up to which there are no others. */
  #lookUp(query: string, after: number): { ids: number[]; until: number } {
    // FTS5 skips ahead only to a bound that is an integer.
    const sql = `SELECT rowid FROM trigrams WHERE trigrams MATCH ? AND rowid > CAST(? AS INTEGER)
      ORDER BY rowid LIMIT ?`;
    const ids = this.db.column<number>(sql, `"${spanOf(after + 1)}" ${query}`, after, LOOK_UP_STEP);
    const spanEnd = (Math.floor((after + 1) / SPAN_IDS) + 1) * SPAN_IDS - 1;
    return { ids, until: ids[LOOK_UP_STEP - 1] ?? Math.min(spanEnd, this.watermark()) };
  }
}

/** The index's query for a folded text, unless that is too short to have a trigram. */
function trigramQuery(folded: string): string | undefined {
  const letters = [...folded];
  const all = [...new Set(letters.slice(2).map((_, i) => letters.slice(i, i + 3).join("")))];
  if (all.length === 0) return undefined;
  const step = Math.ceil(all.length / MAX_TRIGRAMS);
  return all.filter((_, i) => i % step === 0 || i === all.length - 1)
    .map((trigram) => `"${trigram.replaceAll('"', '""')}"`).join(" ");
}

/** A trigram that no name has, shared by a span of ids. A bound on the rowid would not stop FTS5. */
function spanOf(id: number): string {
  return `//${String.fromCodePoint(0x10000 + Math.floor(id / SPAN_IDS))}`;
}

function rowsOf(entries: NamedEntry[]): unknown[] {
  return entries.map(({ id, name }) => [id, fold(name), spanOf(id)]);
}
