/**
 * The trigrams of the names of all entries up to a watermark. Commits never write here: newer
 * entries are added later, and until then a search reads their names.
 */
import type { Database } from "../../system/sqlite.ts";

export interface Named {
  id: number;
  name: string;
}

/** It holds neither names nor positions, so what it finds must be checked against the name. */
export const CREATE_INDEX = `
  CREATE VIRTUAL TABLE trigrams USING fts5 (name, span, content = '', detail = none,
    columnsize = 0, tokenize = 'trigram case_sensitive 1');
  CREATE TABLE trigrams_watermark (entry INTEGER NOT NULL);
  INSERT INTO trigrams_watermark VALUES (0)`;
export const DROP_INDEX = "DROP TABLE trigrams; DROP TABLE trigrams_watermark";

/** One look-up covers at most this many ids, which bounds how long it holds the event loop. */
const SPAN_IDS = 65_536;
/** More trigrams than this cost more time than the candidates that they rule out. */
const MAX_TRIGRAMS = 8;
/** A few milliseconds of indexing. */
const NAMES_PER_STEP = 250;

const ROWS = "value ->> 0, value ->> 1, value ->> 2 FROM json_each(?)";

/** One spelling for all that differ only in case or in how accents are composed. */
export function fold(text: string): string {
  return text.normalize("NFD").toLowerCase().toUpperCase().toLowerCase().replaceAll("ς", "σ")
    .normalize("NFC");
}

/** Entries up to this id are in the index. */
export function watermark(db: Database): number {
  return db.value<number>("SELECT entry FROM trigrams_watermark")!;
}

export function lastEntry(db: Database): number {
  return db.value<number>("SELECT max(id) FROM entries") ?? 0;
}

/** Adds the next few names. */
export function indexMore(db: Database): void {
  const next = "SELECT id, name FROM entries WHERE id > ? ORDER BY id LIMIT ?";
  const entries = db.all<Named>(next, watermark(db), NAMES_PER_STEP);
  if (entries.length === 0) return;
  db.transaction(() => {
    db.run(`INSERT INTO trigrams (rowid, name, span) SELECT ${ROWS}`, rowsOf(entries));
    db.run("UPDATE trigrams_watermark SET entry = ?", entries.at(-1)!.id);
  });
}

/** Call it in the transaction that removed the entries. */
export function unindex(db: Database, removed: Named[]): void {
  const mark = watermark(db);
  const indexed = removed.filter(({ id }) => id <= mark).sort((a, b) => a.id - b.id);
  const remove = `INSERT INTO trigrams (trigrams, rowid, name, span) SELECT 'delete', ${ROWS}`;
  if (indexed.length > 0) db.run(remove, rowsOf(indexed));
  // The ids after the last entry will be given out again.
  db.run("UPDATE trigrams_watermark SET entry = min(entry, ?)", lastEntry(db));
}

/** `unindex` leaves trigrams in the file until their pages are merged. This leaves none. */
export function emptyIndex(db: Database): void {
  db.run("INSERT INTO trigrams (trigrams) VALUES ('delete-all')");
  db.run("UPDATE trigrams_watermark SET entry = 0");
}

/** The index's query for a folded text, unless that is too short to have a trigram. */
export function trigramQuery(folded: string): string | undefined {
  const letters = [...folded];
  const all = [...new Set(letters.slice(2).map((_, i) => letters.slice(i, i + 3).join("")))];
  if (all.length === 0) return undefined;
  const step = Math.ceil(all.length / MAX_TRIGRAMS);
  return all.filter((_, i) => i % step === 0 || i === all.length - 1)
    .map((trigram) => `"${trigram.replaceAll('"', '""')}"`).join(" ");
}

/** The next ids whose names may match, and the id up to which there are no others. */
export function lookUp(
  db: Database,
  query: string,
  after: number,
  limit: number,
): { ids: number[]; until: number } {
  const ids = db.column<number>(
    // FTS5 skips ahead only to a bound that is an integer.
    `SELECT rowid FROM trigrams WHERE trigrams MATCH ? AND rowid > CAST(? AS INTEGER)
      ORDER BY rowid LIMIT ?`,
    ...[`"${spanOf(after + 1)}" ${query}`, after, limit],
  );
  const spanEnd = (Math.floor((after + 1) / SPAN_IDS) + 1) * SPAN_IDS - 1;
  return { ids, until: ids[limit - 1] ?? Math.min(spanEnd, watermark(db)) };
}

/** A trigram that no name has, shared by a span of ids. A bound on the rowid would not stop FTS5. */
function spanOf(id: number): string {
  return `//${String.fromCodePoint(0x10000 + Math.floor(id / SPAN_IDS))}`;
}

function rowsOf(entries: Named[]): string {
  return JSON.stringify(entries.map(({ id, name }) => [id, fold(name), spanOf(id)]));
}
