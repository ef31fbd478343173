import { LarderError } from "../../core/errors.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { BeginPass, Claim, EndPass, PassBegun } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { Folder } from "../catalog/folders.ts";
import type { JournalWriter } from "../journal/writer.ts";
import { CommitPlan } from "./commit_plan.ts";

interface Needs {
  catalog: Catalog;
  journal: JournalWriter;
  now(): number;
}

/** Synced folders: who feeds each subtree, and the passes that make its restore points. */
export class Folders {
  constructor(private readonly needs: Needs) {}

  /** Claims the subtree if it is free. `scope` bounds which claims can be taken over. */
  begin(pass: BeginPass, scope: TreePath = ROOT): Promise<PassBegun> {
    const { path, owner, host, source } = pass;
    const { catalog, journal } = this.needs;
    return journal.transaction(async (names) => {
      if (path === ROOT) {
        throw new LarderError(
          "bad-path",
          "A folder cannot be the whole tree.",
          "Name it with --as.",
        );
      }
      const overlapping = catalog.folders.overlapping(path);
      for (const other of overlapping.filter((folder) => !isClaimed(folder, pass))) {
        if (!isWithin(other.path, scope)) throw taken(path);
        if (!pass.takeOver || !isWithin(path, other.path)) throw taken(path, other);
      }
      if (!overlapping.some((folder) => isClaimed(folder, pass))) {
        // Refuses a place below a file before it is claimed.
        new CommitPlan(catalog.tree, 0, path, scope).add({ path, kind: "directory", mtime: 0 });
        await names.write({ type: "claim", path, owner, host, source });
      }
      const { store } = catalog.position();
      return { store, head: this.requireOwner(pass), damaged: catalog.tree.damagedPaths(path) };
    });
  }

  /** Makes a restore point, unless the newest one already shows this state. */
  end(pass: EndPass): Promise<{ restorePoint: string | null }> {
    const { catalog, journal, now } = this.needs;
    return journal.transaction(async (names) => {
      if (this.requireOwner(pass) > (catalog.points.newest(pass.path) ?? 0)) {
        await names.write({ type: "point", folder: pass.path });
      }
      catalog.marks.sampleUsage(now());
      catalog.tryWrite(() => catalog.folders.saveReport(pass, now()));
      return { restorePoint: isoTime(catalog.points.newest(pass.path)!) };
    });
  }

  /** Gives the folder's head, if the claim holds. */
  requireOwner(claim: Claim): number {
    const [other] = this.needs.catalog.folders.overlapping(claim.path);
    if (other && isClaimed(other, claim)) return other.head;
    if (other) throw taken(claim.path, isWithin(other.path, claim.path) ? other : undefined);
    throw new LarderError(
      "conflict",
      `No pass has begun for ${quoted(claim.path)} on this server.`,
      "Begin the pass again.",
    );
  }
}

function isClaimed(folder: Folder, { path, owner }: Claim): boolean {
  return folder.path === path && folder.owner === owner;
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
