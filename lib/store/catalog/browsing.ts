/** Views of the tree for people: in the order that they choose, and between two moments. */
import type { Difference, Differences, DirectoryPage, Order } from "../../core/browsing.ts";
import type { TreePath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { type Database, sqlWithin } from "../../system/sqlite.ts";
import { Moment } from "./moments.ts";
import { PATH, sqlNewest, Table, WITH_PATH } from "./sql.ts";
import type { Tree } from "./tree.ts";

/** Up to this many entries, directories come first and case is ignored, which takes a sort. */
const SMALL_DIRECTORY = 5000;
/** Sorting more than this would hold the event loop for too long. */
const MAX_SORTED = 100_000;
const SCAN_ROWS = 2000;

const SIZE = "SELECT count(*) FROM (SELECT 1 FROM entries WHERE dir = ? LIMIT ?)";
const PAGE = `SELECT v.id FROM entries e CROSS JOIN versions v ON v.id = ${sqlNewest("e.id", "?2")}
  WHERE e.dir = ?1 AND (?3 OR v.kind != 'deleted')`;
const WRITTEN = `SELECT v.time, v.id, ${PATH} AS path, ${sqlWithin("d.path", 1)} AS within
  FROM versions v ${WITH_PATH}
  WHERE (v.time, v.id) > (?2, ?3) AND v.time <= ?4 ORDER BY v.time, v.id LIMIT ?5`;

export interface DirectoryQuery extends Order {
  path: TreePath;
  at?: number;
  deleted: boolean;
  skip: number;
  limit: number;
}

export class Browsing extends Table {
  constructor(db: Database, private readonly tree: Tree) {
    super(db);
  }

  directory(query: DirectoryQuery): DirectoryPage {
    const { path, deleted, skip, limit } = query;
    const dir = this.db.value<number>("SELECT id FROM dirs WHERE path = ?", path);
    const size = this.db.value<number>(SIZE, dir, MAX_SORTED + 1)!;
    const isSortable = size <= MAX_SORTED;
    const direction = query.descending ? "DESC" : "ASC";
    const order = query.sort !== "name" && isSortable
      ? `v.${query.sort} ${direction}, e.name`
      : size <= SMALL_DIRECTORY
      ? `v.kind != 'directory', e.name COLLATE NOCASE ${direction}, e.name`
      : `e.name ${direction}`;
    const at = new Moment(this.db, query.at ?? Infinity).of(path);
    const sql = `${PAGE} ORDER BY ${order} LIMIT ?4 OFFSET ?5`;
    const ids = this.db.column<number>(sql, dir, at, Number(deleted), limit + 1, skip);
    const entries = ids.slice(0, limit).map((id) => this.tree.version(id)!);
    return { entries, hasMore: ids.length > limit, isSortable };
  }

  /** The files and links below a path that differ between two moments. */
  async differences(path: TreePath, from: number, to: number, limit: number): Promise<Differences> {
    type Row = { time: number; id: number; path: TreePath; within: number };
    const found = new Map<TreePath, Difference>();
    let last: Pick<Row, "time" | "id"> | undefined = {
      time: this.labels.stampAt(from),
      id: Number.MAX_SAFE_INTEGER,
    };
    const upTo = this.labels.stampAt(to);
    for (; last && found.size <= limit; await yieldIfDue()) {
      const rows: Row[] = this.db.all(WRITTEN, path, last.time, last.id, upTo, SCAN_ROWS);
      for (const row of rows.filter(({ within }) => within)) {
        if (found.size > limit) break;
        const difference = this.#differenceAt(row.path, from, to);
        if (difference) found.set(row.path, difference);
      }
      last = rows.at(-1);
    }
    const items = [...found].slice(0, limit).sort(([a], [b]) => a < b ? -1 : 1);
    return { items: items.map(([, item]) => item), hasMore: found.size > limit };
  }

  #differenceAt(path: TreePath, from: number, to: number): Difference | undefined {
    const [before, after] = [from, to].map((at) => this.tree.entry(path, at))
      .map((entry) => entry?.kind === "directory" ? undefined : entry);
    if (before?.version === after?.version) return undefined;
    return { what: !before ? "added" : after ? "changed" : "deleted", before, after };
  }
}
