/** Lets a restore in place replace or remove only what the server has, exactly as it is now. */
import { fingerprint } from "../../core/metadata.ts";
import { DiskMap } from "../../system/spool.ts";
import { databaseOf } from "../backup/databases.ts";
import type { Folder } from "../backup/folder.ts";
import { linkScopeOf } from "../backup/plan.ts";
import { FileReader } from "../content/read_file.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import { filesInUse } from "../fs/in_use.ts";
import { Unreadable } from "../fs/source.ts";
import { sideFilesOf } from "../fs/sqlite_files.ts";
import { isHardLinked, stampOf, type Stat } from "../fs/stat.ts";
import { restoreError } from "./target.ts";

const NOT_BACKED_UP = "what is there could not be backed up first";

interface Proof {
  stamp: string;
  isDatabase: boolean;
  isLinked: boolean;
}

/** For a folder that has just had a pass. */
export class Safeguard implements Disposable {
  readonly #proofs = new DiskMap<Proof>();
  readonly #inUse = filesInUse();
  readonly #reader: FileReader;
  readonly #leftOut: Map<string, string>;

  constructor(private readonly folder: Folder) {
    this.#reader = new FileReader(folder.source, folder.codec, folder.signal);
    this.#leftOut = new Map(folder.state.leftOut().map(({ path, reason }) => [path, reason]));
  }

  /** Gives why the path must stay, if it must. A database and its logs go or stay together. */
  async check(path: string): Promise<string | undefined> {
    await yieldOrAbort(this.folder.signal);
    const database = databaseOf(this.folder.source, path);
    const group = database === undefined ? [path] : withSideFiles(database);
    // A program would go on writing to a file that no longer has a name.
    const inUse = database === undefined ? this.#inUse.written : this.#inUse.open;
    const stats = group.map((member) => this.folder.source.statIfReadable(member));
    if (stats.some((stat) => stat?.kind === "file" && inUse.has(stat.inode))) {
      return "a program has it open; close that, and run this again";
    }
    for (const member of group) {
      if (await this.#prove(member, member === database)) continue;
      const cause = this.#leftOut.get(member);
      return member === path
        ? NOT_BACKED_UP + (cause ? `: ${cause}` : "")
        : "another file of its database could not be backed up first";
    }
  }

  /** Throws unless the path has been checked, and has not changed since. */
  readonly beforeLoss = (path: string): void => {
    const group = this.#proofs.get(path)?.isDatabase ? withSideFiles(path) : [path];
    for (const member of group) {
      const stat = this.folder.source.stat(member);
      const proof = this.#proofs.get(member);
      if (stat && proof?.stamp !== steadyStampOf(stat, proof?.isLinked ?? false)) {
        throw restoreError("it has changed since it was backed up");
      }
    }
  };

  async #prove(path: string, isDatabase: boolean): Promise<boolean> {
    try {
      const stat = this.folder.source.stat(path);
      if (!stat) return true;
      if (!await this.#isBackedUp(path, stat)) return false;
      const isLinked = isHardLinked(stat);
      this.#proofs.set(path, { stamp: steadyStampOf(stat, isLinked), isDatabase, isLinked });
      return true;
    } catch (error) {
      if (error instanceof Unreadable) return false;
      throw error;
    }
  }

  async #isBackedUp(path: string, stat: Stat): Promise<boolean> {
    const { source, state } = this.folder;
    const known = state.get(path);
    if (known?.kind !== stat.kind || this.#leftOut.has(path)) return false;
    // A directory goes only once it is empty.
    if (stat.kind === "directory" || known.stamp === stampOf(stat)) return true;
    // The state has no stamp for what had changed only just before the pass.
    const linkScope = linkScopeOf(this.folder.claim.path, { path });
    const file = stat.kind === "file" ? await this.#reader.read({ path, linkScope }) : undefined;
    if (file && file.outcome !== "read") return false;
    const metadata = file?.metadata ?? source.metadata(stat.kind, path, stat);
    return fingerprint(metadata, file?.etag) === state.fingerprintOf(path);
  }

  [Symbol.dispose](): void {
    this.#proofs[Symbol.dispose]();
  }
}

function withSideFiles(database: string): string[] {
  return [database, ...sideFilesOf(database)];
}

/** Without what the restore itself changes: a directory's times, and the ctime of a file's other names. */
function steadyStampOf(stat: Stat, hadOtherNames: boolean): string {
  if (stat.kind === "directory") return `directory ${stat.inode}`;
  return stampOf(hadOtherNames ? { ...stat, ctime: 0, ctimeNanos: 0 } : stat);
}
