/** Rules that several queries share, each written once. `v`, `e` and `d` are versions, entries, dirs. */

import { ATTRIBUTE_NAMES } from "../../core/metadata.ts";

/** Rows that a query gives at a time, so that none holds the event loop for long. */
export const PAGE_ROWS = 1000;

/** Each page is read only when it is asked for. `last` is the last row of the page before. */
export function* inPages<Row>(read: (last?: Row) => Row[], size = PAGE_ROWS): Generator<Row[]> {
  for (let page = read(); page.length > 0; page = read(page.at(-1))) {
    yield page;
    if (page.length < size) return;
  }
}

/** The id of an entry's newest version, or of the one that was newest at a moment. */
export function sqlNewest(entry: string, at?: string): string {
  return `(SELECT id FROM versions WHERE entry = ${entry}${at ? ` AND time <= ${at}` : ""}
    ORDER BY time DESC LIMIT 1)`;
}

/** Joins a version to its entry and directory, for `PATH`. */
export const WITH_PATH = "CROSS JOIN entries e ON e.id = v.entry CROSS JOIN dirs d ON d.id = e.dir";
export const PATH = "ltrim(d.path || '/' || e.name, '/')";

export const METADATA_COLUMNS = ["kind", "mtime", ...ATTRIBUTE_NAMES] as const;
export const METADATA = METADATA_COLUMNS.map((name) => `v.${name}`).join(", ");
export const ETAG = "nullif(lower(hex(v.etag)), '')";

/** Whether a version or a draft needs the chunk with this number. */
export function sqlIsUsed(n: string): string {
  return `EXISTS (SELECT 1 FROM parts WHERE chunk = ${n})`;
}

export function sqlHasGoodCopy(n: string): string {
  return `(EXISTS (SELECT 1 FROM hot WHERE chunk = ${n} AND NOT damaged)
    OR EXISTS (SELECT 1 FROM cold WHERE chunk = ${n} AND NOT damaged))`;
}

/** Whether any chunk of the version `v` has a hot copy. */
export const HAS_HOT_CHUNK =
  "EXISTS (SELECT 1 FROM parts p CROSS JOIN hot h ON h.chunk = p.chunk WHERE p.version = v.id)";

/** The scope in a draft's key. A draft that a compaction made has none. */
export function sqlDraftScope(key: string): string {
  return `CASE WHEN json_valid(${key}) THEN ${key} ->> 0 END`;
}

/** For `IN`: the values of a parameter that holds a JSON list. */
export function sqlList(parameter: string): string {
  return `(SELECT value FROM json_each(${parameter}))`;
}
