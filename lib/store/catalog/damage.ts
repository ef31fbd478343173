/** Which versions need a chunk of which no good copy is left. */
import { MAX_NAMED_PATHS } from "../../core/limits.ts";
import { joinPath, type TreePath } from "../../core/paths.ts";
import type { Verification } from "../../core/protocol.ts";
import { type Database, sqlWithin } from "../../system/sqlite.ts";
import type { Tree } from "./tree.ts";

/** Files that one pass is asked to heal. The pass after it gets the next ones. */
const MAX_HEALED_FILES = 100_000;

const DAMAGED = `SELECT DISTINCT v.id, d.path AS dir, e.name,
    v.time = (SELECT max(time) FROM versions WHERE entry = e.id) AS current
  FROM lost l CROSS JOIN parts p ON p.chunk = l.chunk CROSS JOIN versions v ON v.id = p.version
  CROSS JOIN entries e ON e.id = v.entry CROSS JOIN dirs d ON d.id = e.dir
  WHERE ${sqlWithin("d.path", 1)}`;

export function countDamaged(db: Database, within: TreePath): number {
  return db.value<number>(`SELECT count(*) FROM (${DAMAGED})`, within)!;
}

/** Current versions first. */
export function listDamaged(db: Database, tree: Tree, within: TreePath): Verification["damaged"] {
  const sql = `${DAMAGED} ORDER BY current DESC, dir, name, v.time LIMIT ?2`;
  return db.all<{ id: number; current: number }>(sql, within, MAX_NAMED_PATHS)
    .map(({ id, current }) => ({ ...tree.version(id)!, current: current === 1 }));
}

/** The current files that a client could heal by sending them again. */
export function damagedPaths(db: Database, within: TreePath): TreePath[] {
  const sql = `${DAMAGED} AND current LIMIT ?2`;
  return db.all<{ dir: TreePath; name: string }>(sql, within, MAX_HEALED_FILES)
    .map(({ dir, name }) => joinPath(dir, name));
}
