import { causeOf, LarderError } from "../../core/errors.ts";
import { MAX_NAME_BYTES, MINUTE, PAGE_ENTRIES, SECOND } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Found, FoundPage } from "../../core/protocol.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { sqlWithin } from "../../system/sqlite.ts";
import { Alarm } from "../base/jobs.ts";
import {
  fold,
  indexMore,
  lastEntry,
  lookUp,
  type Named,
  trigramQuery,
  watermark,
} from "../catalog/search_index.ts";
import type { StoreParts } from "../recovery/start.ts";

export interface SearchQuery {
  text: string;
  /** Only what is below this path is found. */
  path: TreePath;
  after?: number;
  limit?: number;
}

/** Names are indexed once nothing has been stored for this long. */
const QUIET_MS = 3 * SECOND;
const RETRY_MS = 10 * MINUTE;
/** Left to grow to its usual size, the write-ahead log takes one long pause to empty. */
const STEPS_PER_CHECKPOINT = 32;
/** Names read, and ids taken from the index, in one step of a few milliseconds. */
const SCAN_STEP = 4096;
const LOOK_UP_STEP = 512;
/** After this many steps, most matches lie elsewhere, and reading the subtree itself is quicker. */
const PATIENT_STEPS = 20;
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
const NEWEST = "SELECT id FROM versions WHERE entry = ? ORDER BY time DESC LIMIT 1";
const LAST_CONTENT = `SELECT id AS version, size FROM versions WHERE entry = ? AND kind = 'file'
  ORDER BY time DESC LIMIT 1`;

/** Finds entries by a part of their name, and keeps the index for that filled. */
export class Search implements AsyncDisposable {
  #alarm?: Alarm;
  #quietFrom = 0;

  constructor(private readonly parts: StoreParts) {}

  /** In the order in which the names were first backed up, deleted ones included. */
  async find({ text, path, after = 0, limit = PAGE_ENTRIES }: SearchQuery): Promise<FoundPage> {
    requireSearchable(text);
    const folded = fold(text);
    const entries: Found[] = [];
    for (const candidates of this.#candidates(folded, path, after)) {
      // No waiting in here, or a pruned entry's id could pass to another prefix meanwhile.
      for (const { id, name } of candidates) {
        if (!fold(name).includes(folded)) continue;
        if (entries.length === limit) return { entries, next: after };
        entries.push(this.#found(id));
        after = id;
      }
      await yieldIfDue();
      this.parts.stopped.throwIfAborted();
    }
    return { entries };
  }

  /** From now on the index fills by itself. */
  start(): void {
    this.#alarm = new Alarm(this.parts.now, () => this.#scheduledFill());
    this.parts.onNames = () => this.#fillWhenQuiet();
    this.#fillWhenQuiet();
  }

  #fillWhenQuiet(): void {
    this.#quietFrom = this.parts.now() + QUIET_MS;
    this.#alarm?.ringBy(this.#quietFrom);
  }

  /** Indexes new names until none is left or the store gets busy. */
  async fill(): Promise<void> {
    const { db, stopped } = this.parts;
    const quietFrom = this.#quietFrom;
    if (watermark(db) >= lastEntry(db)) return;
    for (let step = 1; watermark(db) < lastEntry(db); step++) {
      indexMore(db);
      if (step % STEPS_PER_CHECKPOINT === 0) db.emptyLog();
      await yieldIfDue();
      if (stopped.aborted || this.#quietFrom !== quietFrom) return;
    }
    db.emptyLog();
  }

  async #scheduledFill(): Promise<number> {
    const { log, now } = this.parts;
    if (now() < this.#quietFrom) return this.#quietFrom;
    try {
      await this.fill();
      return Infinity;
    } catch (error) {
      log(`Indexing names failed, so searches are slower for now: ${causeOf(error)}`);
      return now() + RETRY_MS;
    }
  }

  /** Entries that may match, by rising id, one step's worth at a time. */
  *#candidates(folded: string, path: TreePath, after: number): Generator<Named[]> {
    const { db } = this.parts;
    const holdsUnder = (most: number): boolean => db.value<number>(COUNT, path, most)! < most;
    if (holdsUnder(SCAN_STEP)) return yield* this.#inSubtree(folded, path, after);
    const query = trigramQuery(folded);
    for (let step = 0; after < lastEntry(db); step++) {
      if (step === PATIENT_STEPS && holdsUnder(MAX_SUBTREE)) {
        return yield* this.#inSubtree(folded, path, after);
      }
      if (query !== undefined && after < watermark(db)) {
        const { ids, until } = lookUp(db, query, after, LOOK_UP_STEP);
        yield db.all<Named>(BY_IDS, path, folded, JSON.stringify(ids));
        after = until;
      } else {
        yield db.all<Named>(BY_RANGE, path, folded, after, after + SCAN_STEP);
        after += SCAN_STEP;
      }
    }
  }

  *#inSubtree(folded: string, path: TreePath, after: number): Generator<Named[]> {
    const { db } = this.parts;
    const ids = db.column<number>(BY_SUBTREE, path, folded, after);
    for (let i = 0; i < ids.length; i += LOOK_UP_STEP) {
      yield db.all<Named>(BY_IDS, path, folded, JSON.stringify(ids.slice(i, i + LOOK_UP_STEP)));
    }
  }

  #found(id: number): Found {
    const { db, tree } = this.parts;
    const entry = tree.version(db.value<number>(NEWEST, id)!)!;
    const last = entry.kind === "deleted" && db.get<Found["lastContent"]>(LAST_CONTENT, id);
    return last ? { ...entry, lastContent: { ...last } } : entry;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#alarm?.[Symbol.asyncDispose]();
  }
}

function requireSearchable(text: string): void {
  if (text === "" || text.length > MAX_NAME_BYTES) {
    throw new LarderError(
      "bad-request",
      `The text to find is ${text === "" ? "empty" : "longer than any name"}.`,
      "Give a part of a name.",
    );
  }
  if (text.includes("/") || text.includes("\0")) {
    throw new LarderError(
      "bad-request",
      "The text to find has a slash or a NUL, which no name has.",
      "Give a part of one name, without the directories above it.",
    );
  }
}
