/** Why a path that was asked for is not there: it was deleted, it came later, or it is misspelled. */
import { LarderError } from "../../core/errors.ts";
import { isWithin, joinPath, nameOf, parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import { nearest } from "../../core/spelling.ts";
import { commandLine, quoted } from "../../core/text.ts";
import { isoTime } from "../../core/times.ts";
import { PointTable } from "./folders.ts";
import { Moment } from "./moments.ts";
import { Table } from "./sql.ts";

/** A near match is looked for among so many names of a directory, which takes a few milliseconds. */
const MAX_COMPARED_NAMES = 5000;

const ENTRIES = "dirs d CROSS JOIN entries e ON e.dir = d.id";
const VERSIONS =
  `SELECT v.id, v.time, v.kind FROM ${ENTRIES} CROSS JOIN versions v ON v.entry = e.id
  WHERE d.path = ?1 AND e.name = ?2`;

interface Version {
  id: number;
  time: number;
  kind: string;
}

/** `Absences` can say more, given what the caller may know of. */
export class PathNotFound extends LarderError {
  constructor(readonly path: TreePath, readonly at?: number, readonly notice?: string) {
    const when = at === undefined ? "is nothing" : `was nothing on ${isoTime(at)}`;
    super(
      "not-found",
      `There ${when} at ${quoted(path)} in the backup.`,
      notice ?? "List the directory above it to see what is there, deleted files included.",
    );
  }
}

export class Absences extends Table {
  readonly #points = new PointTable(this.db);

  /** It names nothing outside the scope. */
  explain(error: PathNotFound, scope: TreePath): LarderError {
    const { path, at = Infinity, notice, message } = error;
    const last = this.#newest(path, new Moment(this.db, at).of(path));
    if (last?.kind === "deleted") return this.#deleted(path, last, notice);
    const first = this.firstBackupAfter(path, at);
    if (first) {
      const hint = notice ?? "Give that time, or a later one.";
      return new LarderError("not-found", `${message} ${first}`, hint);
    }
    const match = this.#nearMatch(path, scope);
    return match ? new LarderError("not-found", message, `Did you mean ${quoted(match)}?`) : error;
  }

  /** A sentence, if the path came into the backup only after the moment. */
  firstBackupAfter(path: TreePath, at: number): string | undefined {
    const first = path === ROOT
      ? this.db.get<Version>("SELECT time, kind FROM versions ORDER BY time LIMIT 1")
      : this.db.get<Version>(`${VERSIONS} ORDER BY v.time LIMIT 1`, parentOf(path), nameOf(path));
    if (!first || first.time <= new Moment(this.db, at).of(path)) return undefined;
    // A directory comes before what it holds, so its own time would select an empty one.
    const ends = this.#points.folders()
      .filter((folder) => isWithin(path, folder) || isWithin(folder, path))
      .flatMap((folder) => this.#points.after(folder, first.time, 1).map(({ time }) => time));
    const time = first.kind === "directory" && ends.length > 0 ? Math.min(...ends) : first.time;
    return `The first backup of it that is kept was made on ${this.labels.iso(time)}.`;
  }

  #newest(path: TreePath, until: number): Version | undefined {
    const sql = `${VERSIONS} AND v.time <= ?3 ORDER BY v.time DESC LIMIT 1`;
    return this.db.get(sql, parentOf(path), nameOf(path), until);
  }

  #deleted(path: TreePath, deletion: Version, notice?: string): LarderError {
    const message = `${quoted(path)} was deleted on ${this.labels.iso(deletion.time)}.`;
    const before = this.#newest(path, deletion.time - 1);
    if (!before) return new LarderError("not-found", message, "No version of it is kept.");
    // What a directory held may have gone some commits before it, but in the same pass.
    const folder = this.#points.folders().findLast((each) => isWithin(path, each)) ?? ROOT;
    const point = this.#points.before(folder, deletion.time, 1).at(0)?.time ?? 0;
    const command = before.kind === "directory"
      ? commandLine("restore", [path, `./${nameOf(path)}`], [
        "--at",
        this.labels.iso(point > before.time ? point : deletion.time - 1),
      ])
      : commandLine("restore", [path, "."], ["--version", String(before.id)]);
    const hint = `${notice ? `${notice} ` : ""}To get it back: ${command}`;
    return new LarderError("not-found", message, hint);
  }

  #nearMatch(path: TreePath, scope: TreePath): TreePath | undefined {
    const names = `SELECT e.name FROM ${ENTRIES} WHERE d.path = ?1`;
    let found = scope;
    for (const typed of path.slice(scope.length).split(/[/\\]/).filter(Boolean)) {
      const name = this.db.value<string>(`${names} AND e.name = ?2`, found, typed) ??
        nearest(typed, this.db.column<string>(`${names} LIMIT ${MAX_COMPARED_NAMES}`, found));
      if (name === undefined) return undefined;
      found = joinPath(found, name);
    }
    return found === path ? undefined : found;
  }
}
