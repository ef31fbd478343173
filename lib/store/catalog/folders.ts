/** Synced folders and their restore points. */
import { isWithin, type TreePath } from "../../core/paths.ts";
import type { Claim, Committed, EndPass, FailedPass, LeftOut } from "../../core/protocol.ts";
import { Table } from "./sql.ts";

export interface ClaimedFolder extends Claim {
  host: string;
  source: string;
  /** The time of its last commit, or of its claim. */
  head: number;
  /** Its client has stopped backing it up on purpose. */
  retired?: boolean;
}

/** What the last pass over a folder said at its end. */
export interface PassReport {
  time: number;
  leftOutCount: number;
}

export interface PointRow {
  folder: TreePath;
  time: number;
  /** The note of a pinned one. */
  pin: string | null;
  /** The first loss after it, if the guard has held it. */
  held_since: number | null;
}

export class FolderTable extends Table {
  all(): ClaimedFolder[] {
    return this.db.all<ClaimedFolder>("SELECT * FROM folders ORDER BY path")
      .map(({ retired, ...folder }) => retired ? { ...folder, retired: true } : folder);
  }

  /** Those of which passes are expected. */
  active(): ClaimedFolder[] {
    return this.all().filter(({ retired }) => !retired);
  }

  paths(): TreePath[] {
    return this.db.column("SELECT path FROM folders");
  }

  /** Those at, above or below a path. */
  overlapping(path: TreePath): ClaimedFolder[] {
    return this.all().filter((other) => isWithin(other.path, path) || isWithin(path, other.path));
  }

  /** The heads that a recent commit with this key left and found. */
  recentCommit(key: string | undefined): Committed | undefined {
    const sql = "SELECT time AS head, previous_head AS previousHead FROM commits WHERE key = ?";
    return this.db.get(sql, key);
  }

  report(folder: TreePath): PassReport | undefined {
    const sql = "SELECT time, left_out_count AS leftOutCount FROM reports WHERE folder = ?";
    return this.db.get(sql, folder);
  }

  leftOut(folder: TreePath): LeftOut[] {
    const json = this.db.value<string>(
      "SELECT left_out FROM reports WHERE folder = ? AND json_valid(left_out)",
      folder,
    );
    return JSON.parse(json ?? "[]");
  }

  saveReport({ path, leftOutCount, leftOut, idle }: EndPass, time: number): void {
    const sql = `INSERT OR REPLACE INTO reports (folder, time, left_out_count, left_out)
      VALUES (?, ?, ?, ?)`;
    this.db.run(sql, path, time, leftOutCount, leftOut);
    if (!idle) this.db.run("DELETE FROM failures WHERE folder = ?", path);
  }

  failure(folder: TreePath): string | undefined {
    return this.db.value("SELECT reason FROM failures WHERE folder = ?", folder);
  }

  saveFailure({ path, reason }: FailedPass): void {
    this.db.run("INSERT OR REPLACE INTO failures (folder, reason) VALUES (?, ?)", path, reason);
  }
}

export class PointTable extends Table {
  count(): number {
    return this.db.value("SELECT count(*) FROM points")!;
  }

  /** In order, so a folder comes before those inside it. It includes folders whose claim has ended. */
  folders(): TreePath[] {
    const sql = "SELECT * FROM points WHERE folder > ? ORDER BY folder";
    const firsts = this.db.rows<PointRow>(sql, (last) => [last?.folder ?? ""], 1);
    return Array.from(firsts, ({ folder }) => folder);
  }

  newest(folder: TreePath): number | undefined {
    return this.db.value("SELECT max(time) FROM points WHERE folder = ?", folder);
  }

  /** Newest first. */
  before(folder: TreePath, moment: number, limit: number): PointRow[] {
    const sql = "SELECT * FROM points WHERE folder = ? AND time < ? ORDER BY time DESC LIMIT ?";
    return this.db.all(sql, folder, moment, limit);
  }

  /** Oldest first. A limit of -1 is none. */
  after(folder: TreePath, moment: number, limit = -1): PointRow[] {
    const sql = "SELECT * FROM points WHERE folder = ? AND time > ? ORDER BY time LIMIT ?";
    return this.db.all(sql, folder, moment, limit);
  }

  /** Newest first. */
  pinned(folder: TreePath): PointRow[] {
    const sql = "SELECT * FROM points WHERE folder = ? AND pin NOT NULL ORDER BY time DESC";
    return this.db.all(sql, folder);
  }

  /** Of all folders. */
  allPinned(): PointRow[] {
    return this.db.all("SELECT * FROM points WHERE pin NOT NULL ORDER BY folder, time");
  }
}
