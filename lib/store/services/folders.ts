import { Buffer } from "node:buffer";
import type { Timeline } from "../../core/browsing.ts";
import { LarderError } from "../../core/errors.ts";
import { MAX_GAP_BYTES, OVERHEAD, PAGE_ENTRIES } from "../../core/limits.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type {
  BeginPass,
  ChangeCounts,
  Claim,
  EndPass,
  FailedPass,
  FolderGaps,
  PassBegun,
  PointsPage,
  RestorePoint,
} from "../../core/protocol.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { counted, quoted } from "../../core/text.ts";
import { isoTime } from "../../core/times.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { ClaimedFolder, PointRow, PointTable } from "../catalog/folders.ts";
import type { History } from "../catalog/history.ts";
import type { Gap, PointGaps } from "../catalog/point_gaps.ts";
import type { JournalWriter } from "../journal/writer.ts";
import { CommitPlan } from "./commit_plan.ts";
import { ADMIN_ACCOUNT, type Quotas } from "./quotas.ts";

interface Needs {
  catalog: Catalog;
  journal: JournalWriter;
  quotas: Pick<Quotas, "require" | "room">;
  now(): number;
}

/** Synced folders: who feeds each subtree, and the passes that make its restore points. */
export class Folders {
  constructor(private readonly needs: Needs) {}

  /** Claims the subtree if it is free. `scope` bounds which claims can be taken over. */
  begin(pass: BeginPass, scope: TreePath = ROOT, account = ADMIN_ACCOUNT): Promise<PassBegun> {
    const { path, owner, host, source } = pass;
    const { catalog, journal, quotas } = this.needs;
    return journal.transaction(async (txn) => {
      if (path === ROOT) {
        const message = "A folder cannot be the whole tree.";
        throw new LarderError("bad-path", message, "Name it with --as.");
      }
      const overlapping = catalog.folders.overlapping(path);
      for (const other of overlapping.filter((folder) => !isClaimed(folder, pass))) {
        if (!isWithin(other.path, scope)) throw taken(path);
        // A folder may take its place back from one that has claimed a part of it.
        const mayTake = isWithin(path, other.path) || catalog.points.newest(path) !== undefined;
        if (!pass.takeOver || !mayTake) throw taken(path, other, mayTake);
      }
      if (!overlapping.some((folder) => isClaimed(folder, pass) && !folder.retired)) {
        // Refuses a place below a file before it is claimed.
        new CommitPlan(catalog.tree, 0, path, scope).add({ path, kind: "directory", mtime: 0 });
        quotas.require(account, {
          overhead: OVERHEAD.name + Buffer.byteLength(path + owner + host + source),
        });
        await txn.write({ type: "claim", path, owner, host, source });
      }
      const { store } = catalog.position();
      const [head, room] = [this.requireOwner(pass), quotas.room(account)];
      return { store, head, damaged: catalog.tree.damagedPaths(path), ...room && { room } };
    });
  }

  /** Makes a restore point, unless the newest one already shows this state, with gaps at these paths. */
  end(pass: EndPass, account = ADMIN_ACCOUNT): Promise<{ restorePoint: string | null }> {
    const { catalog, journal, now, quotas } = this.needs;
    return journal.transaction(async (txn) => {
      const newest = catalog.points.newest(pass.path) ?? 0;
      const gaps = gapsOf(pass);
      const before = new Set(catalog.pointGaps.of(pass.path, newest).map(({ path }) => path));
      const differ = before.symmetricDifference(new Set(gaps.keys())).size > 0;
      // Or a token could go on making points past its quota.
      const mayAdd = (): boolean => before.size === 0 || (quotas.room(account)?.bytes ?? 0) >= 0;
      const holds = pass.hold && (quotas.room(account)?.bytes ?? 0) >= 0;
      if (this.requireOwner(pass) > newest || holds || (differ && mayAdd())) {
        await txn.write({
          type: "point",
          folder: pass.path,
          ...gaps.size > 0 && { gaps: [...gaps] },
          ...pass.hold && { held: true },
        });
      }
      catalog.marks.sampleUsage(now());
      catalog.tryWrite(() => catalog.folders.saveReport(pass, now()));
      return { restorePoint: catalog.labels.iso(catalog.points.newest(pass.path)!) };
    });
  }

  /** The monitor makes an alert of it. */
  fail(pass: FailedPass): void {
    const { catalog } = this.needs;
    this.requireOwner(pass);
    catalog.folders.saveFailure(pass);
  }

  /** Expects no more passes, until one begins. The claim and the history stay. */
  retire(claim: Claim): Promise<void> {
    const { catalog, journal } = this.needs;
    return journal.transaction(async (txn) => {
      this.requireOwner(claim);
      const [{ path, owner, host, source, retired }] = catalog.folders.overlapping(claim.path);
      if (!retired) await txn.write({ type: "claim", path, owner, host, source, retired: true });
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

/** The reason for each path. What cannot be named makes the whole folder a gap. */
function gapsOf(pass: EndPass): Map<TreePath, string> {
  const { leftOut, leftOutCount, unsettled = [], unsettledCount = 0 } = pass;
  const gaps = new Map<TreePath, string>();
  let unnamed = Math.max(leftOutCount - leftOut.length, 0) +
    Math.max(unsettledCount - unsettled.length, 0);
  let bytes = 0;
  for (const { path, reason } of [...unsettled, ...leftOut] as Gap[]) {
    bytes += Buffer.byteLength(path + reason);
    if (bytes <= MAX_GAP_BYTES && isWithin(path, pass.path)) gaps.set(path, reason);
    else unnamed++;
  }
  if (unnamed === 0) return gaps;
  return gaps.set(pass.path, `it has ${counted(unnamed, "more gap")}, too many to name`);
}

function isClaimed(folder: ClaimedFolder, { path, owner }: Claim): boolean {
  return folder.path === path && folder.owner === owner;
}

/** `other` is left out where the caller may not know of it. */
function taken(path: TreePath, other?: ClaimedFolder, mayTake = true): LarderError {
  const elsewhere = "Give this folder a place of its own with --as REMOTE.";
  if (!other) {
    const message = `${quoted(path)} lies inside the backup of another folder.`;
    return new LarderError("folder-taken", message, elsewhere);
  }
  if (!mayTake) {
    // Taking this over would record the other folder as deleted.
    const message = `${quoted(path)} holds ${quoted(other.path)}, the backup of another folder.`;
    return new LarderError("folder-taken", message, elsewhere);
  }
  const place = isWithin(path, other.path) ? "lies inside" : "holds";
  const relation = other.path === path ? "is" : `${place} ${quoted(other.path)}, which is`;
  return new LarderError(
    "folder-taken",
    `${quoted(path)} ${relation} the backup of ${quoted(other.source)} on ${quoted(other.host)}.`,
    `${elsewhere} If this is that folder, moved or on a new computer, restore what it lacks ` +
      "and then add it with --take-over.",
  );
}

const TIMELINE_POINTS = 14;
/** For each point in a list. A listing of that moment has them all. */
const LISTED_GAPS = 10;

/** Restore points and their pins. A path stands for the synced folder that holds it. */
export class Points {
  /** `flushMirrors` gives them a moment to take the last records. */
  constructor(
    private readonly table: PointTable,
    private readonly gaps: PointGaps,
    private readonly history: Pick<History, "changeCounts">,
    private readonly journal: JournalWriter,
    private readonly flushMirrors: () => Promise<unknown>,
  ) {}

  /** The deepest folder with restore points that holds a path. */
  folderOf(path: TreePath): TreePath | undefined {
    return this.table.folders().findLast((folder) => isWithin(path, folder));
  }

  /** Empty if what a moment shows at a path is a state that its folders had. */
  gapsAt(path: TreePath, at?: number): FolderGaps[] {
    return this.gaps.at(path, at);
  }

  /** Newest first. */
  list(path: TreePath, before = Infinity, limit: number = PAGE_ENTRIES): PointsPage {
    const folder = this.#requireFolder(path);
    const points = this.table.before(folder, this.table.labels.stampAt(before - 1) + 1, limit).map(
      this.#toPoint,
    );
    return { folder, points, next: points[limit - 1]?.time };
  }

  /** Since the restore point before it. It takes as long as there were changes on the whole server. */
  async changesOf({ folder, time }: RestorePoint): Promise<ChangeCounts> {
    const upTo = this.table.labels.stampAt(Date.parse(time));
    const [point, previous] = this.table.before(folder, upTo + 1, 2);
    const counts = { added: 0, changed: 0, deleted: 0 };
    for (const page of this.history.changeCounts(folder, previous?.time ?? 0, point?.time ?? 0)) {
      for (const change of page) if (change) counts[change]++;
      await yieldIfDue();
    }
    return counts;
  }

  /** The newest one that is not later than a moment. */
  at(path: TreePath, at = Infinity): RestorePoint {
    const { folder, points: [point] } = this.list(path, at + 1, 1);
    if (!point) throw this.#noPointAsEarly(folder, at);
    return point;
  }

  /** A few on each side of a moment. Choosing one at either end shows the next few. */
  around(folder: TreePath, at = Infinity): Timeline {
    const later = this.table.after(folder, this.table.labels.stampAt(at), TIMELINE_POINTS / 2).map(
      this.#toPoint,
    );
    const earlier = this.list(folder, at + 1, TIMELINE_POINTS - later.length).points;
    const all = [...later, ...earlier, ...this.pinned(folder)];
    const byTime = new Map(all.map((point) => [point.time, point]));
    const points = [...byTime.values()].sort((a, b) => a.time < b.time ? 1 : -1);
    return { points, chosen: earlier[0], previous: earlier[1] };
  }

  pinned(folder: TreePath): RestorePoint[] {
    return this.table.pinned(folder).map(this.#toPoint);
  }

  /** Keeps a restore point whatever the policy. */
  pin(path: TreePath, at = Infinity, note = ""): Promise<RestorePoint> {
    return this.#setPin(path, at, note);
  }

  unpin(path: TreePath, at = Infinity): Promise<RestorePoint> {
    return this.#setPin(path, at, null);
  }

  async #setPin(path: TreePath, at: number, note: string | null): Promise<RestorePoint> {
    // By the labels that the caller saw, since the transaction may first correct them.
    const upTo = this.table.labels.stampAt(at);
    const changed = await this.journal.transaction(async (txn) => {
      const folder = this.#requireFolder(path);
      const point = this.table.before(folder, upTo + 1, 1).at(0)?.time;
      if (point === undefined) throw this.#noPointAsEarly(folder, at);
      await txn.write({ type: "pin", folder, point, note });
      return { folder, time: point, pin: note };
    });
    await this.flushMirrors();
    return this.#toPoint(changed);
  }

  readonly #toPoint = (row: Omit<PointRow, "held_since"> & Partial<PointRow>): RestorePoint => {
    const { folder, time, pin, held_since } = row;
    const gaps = this.gaps.of(folder, time);
    return {
      ...{
        folder,
        time: this.table.labels.iso(time),
        pinned: pin !== null,
        note: pin || undefined,
      },
      ...gaps.length > 0 && { gaps: gaps.slice(0, LISTED_GAPS), gapCount: gaps.length },
      ...held_since === time && { beforeRestore: true },
    };
  };

  #requireFolder(path: TreePath): TreePath {
    const folder = this.folderOf(path);
    if (folder !== undefined) return folder;
    throw new LarderError(
      "not-found",
      `${quoted(path || "/")} is in no synced folder with a restore point.`,
      "`larder status` lists the synced folders.",
    );
  }

  #noPointAsEarly(folder: TreePath, at: number): LarderError {
    const first = this.table.labels.iso(this.table.after(folder, -Infinity, 1)[0].time);
    return new LarderError(
      "not-found",
      `${quoted(folder)} has no restore point as early as ${isoTime(at)}. The first is ${first}.`,
      "List its restore points with `larder points`.",
    );
  }
}
