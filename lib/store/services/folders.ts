import { LarderError } from "../../core/errors.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { BeginPass, Claim, EndPass, PassBegun } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import { damagedPaths } from "../catalog/damage.ts";
import { sampleUsage } from "../catalog/usage.ts";
import type { StoreParts } from "../recovery/start.ts";
import { CommitPlan } from "./commit_plan.ts";

export interface Folder extends Claim {
  host: string;
  source: string;
  head: number;
}

/** Synced folders: who feeds each subtree, and the passes that make its restore points. */
export class Folders {
  constructor(private readonly parts: StoreParts) {}

  all(): Folder[] {
    return this.parts.db.all<Folder>("SELECT * FROM folders ORDER BY path");
  }

  /** Claims the subtree if it is free. `scope` bounds which claims can be taken over. */
  begin(pass: BeginPass, scope: TreePath = ROOT): Promise<PassBegun> {
    const { path, owner, host, source } = pass;
    const { db, ledger } = this.parts;
    return ledger.change(async (turn) => {
      if (path === ROOT) {
        throw new LarderError(
          "bad-path",
          "A folder cannot be the whole tree.",
          "Name it with --as.",
        );
      }
      const overlapping = this.#overlapping(path);
      const isOwn = (folder: Folder): boolean => folder.path === path && folder.owner === owner;
      for (const other of overlapping.filter((folder) => !isOwn(folder))) {
        if (!isWithin(other.path, scope)) throw taken(path);
        if (!pass.takeOver || !isWithin(path, other.path)) throw taken(path, other);
      }
      if (!overlapping.some(isOwn)) {
        // Refuses a place below a file before it is claimed.
        new CommitPlan(db, 0, path, scope).add({ path, kind: "directory", mtime: 0 });
        await turn.write({ type: "claim", time: turn.time(), path, owner, host, source });
      }
      return {
        store: this.parts.id,
        head: this.requireOwner(pass),
        damaged: damagedPaths(db, path),
      };
    });
  }

  /** Makes a restore point, unless the newest one already shows this state. */
  end(pass: EndPass): Promise<{ restorePoint: string | null }> {
    const { db, ledger, note, now } = this.parts;
    return ledger.change(async (turn) => {
      if (this.requireOwner(pass) > (this.newestPoint(pass.path) ?? 0)) {
        await turn.write({ type: "point", time: turn.time(), folder: pass.path });
      }
      note(() => sampleUsage(db, now()));
      const leftOut = JSON.stringify(pass.leftOut);
      const report = "INSERT OR REPLACE INTO reports VALUES (?, ?, ?, ?)";
      note(() => db.run(report, pass.path, now(), pass.leftOutCount, leftOut));
      return { restorePoint: isoTime(this.newestPoint(pass.path)!) };
    });
  }

  newestPoint(folder: TreePath): number | undefined {
    return this.parts.db.value<number>("SELECT max(time) FROM points WHERE folder = ?", folder);
  }

  /** Gives the folder's head, if the claim holds. */
  requireOwner({ path, owner }: Claim): number {
    const sql = "SELECT head FROM folders WHERE path = ? AND owner = ?";
    const head = this.parts.db.value<number>(sql, path, owner);
    if (head !== undefined) return head;
    const [other] = this.#overlapping(path);
    if (other) throw taken(path, isWithin(other.path, path) ? other : undefined);
    throw new LarderError(
      "conflict",
      `No pass has begun for ${quoted(path)} on this server.`,
      "Begin the pass again.",
    );
  }

  #overlapping(path: TreePath): Folder[] {
    return this.all().filter((other) => isWithin(other.path, path) || isWithin(path, other.path));
  }
}

/** `other` is left out where the caller may not know of it. */
function taken(path: TreePath, other?: Folder): LarderError {
  const elsewhere = "Give this folder a place of its own with --as REMOTE.";
  if (!other) {
    const message = `${quoted(path)} lies inside the backup of another folder.`;
    return new LarderError("folder-taken", message, elsewhere);
  }
  if (!isWithin(path, other.path)) {
    // Taking this over would record the other folder as deleted.
    const message = `${quoted(path)} holds ${quoted(other.path)}, the backup of another folder.`;
    return new LarderError("folder-taken", message, elsewhere);
  }
  const relation = other.path === path ? "is" : `lies inside ${quoted(other.path)}, which is`;
  return new LarderError(
    "folder-taken",
    `${quoted(path)} ${relation} the backup of ${quoted(other.source)} on ${quoted(other.host)}.`,
    `${elsewhere} If this is that folder, moved or on a new computer, restore what it lacks ` +
      "and then run sync once with --take-over.",
  );
}
