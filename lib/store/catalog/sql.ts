/** Rules that several queries share, each written once. `v`, `e` and `d` are versions, entries, dirs. */
import { OVERHEAD } from "../../core/limits.ts";
import { ATTRIBUTE_NAMES, TEXT_ATTRIBUTES } from "../../core/metadata.ts";
import { type Database, isUnwritableDatabase } from "../../system/sqlite.ts";
import { TimeLabels } from "../base/time_labels.ts";
import type { ClockState } from "../formats/journal_records.ts";

/** Every row of a listing asks for it. */
const clockStates = new WeakMap<Database, ClockState>();

/** The queries about one subject. All that they know is in the database. */
export class Table {
  constructor(protected readonly db: Database) {}

  /** Turns stamps into times, and back. */
  get labels(): TimeLabels {
    return new TimeLabels(this.clockState().spans);
  }

  clockState(): ClockState {
    let state = clockStates.get(this.db);
    if (state) return state;
    const json = this.db.value<string>("SELECT json(state) FROM clock");
    clockStates.set(this.db, state = json ? JSON.parse(json) : { spans: [], alternatives: [] });
    return state!;
  }

  /** Call it when the table `clock` changes. */
  protected forgetClockState(): void {
    clockStates.delete(this.db);
  }

  /** For a write that may be lost, so that a full disk does not stop reads. */
  tryWrite(write: () => unknown): void {
    try {
      this.db.transaction(write);
    } catch (error) {
      if (!isUnwritableDatabase(error)) throw error;
    }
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

/** Whether either tier lists a copy of the chunk with this number. */
export function sqlHasCopy(n: string, condition = "true"): string {
  return `(EXISTS (SELECT 1 FROM hot WHERE chunk = ${n} AND ${condition})
    OR EXISTS (SELECT 1 FROM cold WHERE chunk = ${n} AND ${condition}))`;
}

export const sqlHasGoodCopy = (n: string): string => sqlHasCopy(n, "NOT damaged");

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

/** The size of the versions `v` with the same content as the one before. `versions` ends in a condition. */
export function sqlRepeatedBytes(versions: string): string {
  return `(SELECT total(v.size) FROM ${versions} AND v.size > 0 AND v.etag =
    (SELECT etag FROM versions WHERE entry = v.entry AND time < v.time ORDER BY time DESC LIMIT 1))`;
}

/** The overhead of the versions `v`, among those that `from` gives, which lie within a prefix. */
export function sqlOverheadWithin(prefix: string, from = "versions v"): string {
  const texts = TEXT_ATTRIBUTES.map((name) => `coalesce(octet_length(v.${name}), 0)`).join(" + ");
  return `(SELECT total(${OVERHEAD.name} + octet_length(${PATH}) + ${texts}
      + ${OVERHEAD.chunk} * (SELECT count(*) FROM parts WHERE version = v.id))
    FROM ${from} ${WITH_PATH} WHERE instr(${PATH} || '/', ${prefix} || '/') = 1)`;
}
