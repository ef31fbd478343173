/** Gives each path of a backup a place of its own in the target. */
import { hash } from "node:crypto";
import {
  decodePath,
  encodePath,
  joinPath,
  nameOf,
  parentOf,
  pathProblem,
} from "../../core/paths.ts";
import { hasRawBytes, nameFromBytes, nameToBytes } from "../../core/raw_names.ts";
import { quoted } from "../../core/text.ts";
import type { Database } from "../../system/sqlite.ts";
import { nameProblem } from "../fs/platform.ts";
import { restoreError, type Target } from "./target.ts";

/** Spellings of one name that another is tried against. Real directories hold two or three. */
const MAX_COLLISIONS = 1000;
/** What a substitute spells in percent escapes. Dots count, so that `aux.a.b` is no device. */
const ESCAPED = /[<>:"\\|?*%.\p{Cc}\u{10FE80}-\u{10FEFF}]/gu;
const EXTENSION = /(?<=.)\.[a-z\d]{1,16}$/is;

export interface TargetPath {
  path: string;
  /** Why its last name is not the one in the backup. */
  renamedBecause?: string;
}

/**
 * A place depends on the listing and on how the file system compares names, never on what the
 * target holds. So a second run finds what the first one wrote. Kept on disk.
 */
export class TargetPaths {
  #lastDirectory = { path: "", place: "" };

  constructor(
    private readonly database: Database,
    private readonly target: Pick<Target, "os" | "findNameCollision">,
  ) {
    // `name` is the name in the target, and `original` the one in the backup.
    database.exec(`CREATE TABLE names (directory TEXT, key TEXT, name TEXT, original TEXT,
      isListed INTEGER, PRIMARY KEY (directory, key, name)) WITHOUT ROWID`);
  }

  /** Once for each entry, in the order of the listing. */
  claim(path: string): TargetPath {
    const problem = pathProblem(path);
    if (problem) throw restoreError(problem);
    return this.#place(path, true);
  }

  /** A directory that was never listed gets a place too, or it could merge with another. */
  #directory(path: string): string {
    if (path === "") return "";
    if (path !== this.#lastDirectory.path) {
      this.#lastDirectory = { path, place: this.#place(path, false).path };
    }
    return this.#lastDirectory.place;
  }

  #place(path: string, isListed: boolean): TargetPath {
    const directory = this.#directory(parentOf(path));
    const original = nameOf(path);
    const problem = nameProblem(original, this.target.os);
    const collision = problem ? undefined : this.#take(directory, original, original, isListed);
    if (!problem && collision === undefined) return { path: joinPath(directory, original) };
    const renamedBecause = problem ?? `the target takes its name for ${quoted(collision!)}`;
    const name = substituteFor(original);
    if (this.#take(directory, name, original, isListed) !== undefined) {
      throw restoreError(`${renamedBecause}, and ${quoted(name)} is taken too`);
    }
    return { path: joinPath(directory, name), renamedBecause };
  }

  /** Gives the name that is in the way, if one is. */
  #take(directory: string, name: string, original: string, isListed: boolean): string | undefined {
    const key = collisionKeyOf(name);
    const similar = this.database.all<{ name: string; original: string; isListed: number }>(
      `SELECT name, original, isListed FROM names WHERE directory = ? AND key = ?
        LIMIT ${MAX_COLLISIONS}`,
      directory,
      key,
    );
    const same = similar.find((collision) => collision.name === name);
    if (same) {
      if (same.original !== original) return name;
      if (!isListed) return undefined;
      if (same.isListed) {
        throw restoreError("its name was taken by an earlier entry of the listing");
      }
    } else if (similar.length === MAX_COLLISIONS) {
      return similar[0].name;
    } else if (similar.length > 0) {
      const collision = this.target.findNameCollision(
        directory,
        name,
        similar.map((each) => each.name),
      );
      if (collision !== undefined) return collision;
    }
    const row = [directory, key, name, original, Number(isListed)];
    this.database.run("INSERT OR REPLACE INTO names VALUES (?, ?, ?, ?, ?)", ...row);
    return undefined;
  }
}

/**
 * A name that every system can hold: `a:b.txt` becomes `a%3Ab~` and eight hex digits and `.txt`.
 * It depends on the name alone, so every run picks the same, and two names never get the same.
 */
export function substituteFor(name: string): string {
  const extension = name.match(EXTENSION)?.[0] ?? "";
  const stem = name.slice(0, name.length - extension.length).replace(
    ESCAPED,
    (each) => each === "." ? "%2E" : each === "*" ? "%2A" : encodePath(each),
  );
  return `${stem}~${hash("sha256", name).slice(0, 8)}${extension}`;
}

/** The name that a substitute stands for. Nothing if it is no substitute. */
export function originalOf(substitute: string): string | undefined {
  const [, stem, extension = ""] = substitute.match(/^(.*)~[\da-f]{8}(\.[^.]+)?$/s) ?? [];
  const name = stem === undefined ? undefined : decodePath(stem + extension);
  return name !== undefined && substituteFor(name) === substitute ? name : undefined;
}

/**
 * Equal for two names that some file system may take for one. It errs towards equal, because it
 * only decides when the file system is asked.
 */
function collisionKeyOf(name: string): string {
  if (/^[ -~]*[^. \P{ASCII}]$/u.test(name)) return name.toLowerCase();
  return (hasRawBytes(name) ? nameFromBytes(nameToBytes(name)) : name)
    .normalize("NFKD").toLowerCase().toUpperCase().toLowerCase().normalize("NFKD")
    .replace(/\p{Default_Ignorable_Code_Point}/gu, "").replace(/[. ]+$/, "");
}
