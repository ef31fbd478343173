/**
 * Notices a mass change, pins the restore point before it, and raises an alert. It goes by restore
 * points and versions alone, so neither a restart nor a change of claims hides anything from it.
 * Smaller losses raise no alert, but holds.ts keeps the state before them for a while.
 *
 * A loss that the client calls intended, such as a new exclusion, raises no alert either. A thief can
 * say so too, so the state before it is pinned all the same.
 */

import { DAY, HOUR, MINUTE, SECOND } from "../../core/limits.ts";
import { isWithin, nameOf, type TreePath } from "../../core/paths.ts";
import type { Alert } from "../../core/protocol.ts";
import { TaskQueue } from "../../core/scheduling.ts";
import { commandLine, counted, quoted } from "../../core/text.ts";
import type { Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { StoredAlert } from "../formats/journal_records.ts";
import type { JournalWriter } from "../journal/writer.ts";
import type { Alerts } from "../services/alerts.ts";
import type { Points } from "../services/folders.ts";
import { type Losses, lossesAfter } from "./losses.ts";

/** A loss is a mass change if it fits any row. The slower it is, the more it takes. */
const RULES = [
  { withinMs: HOUR, files: 10, share: 0.5 },
  { withinMs: DAY, files: 20, share: 0.5 },
  { withinMs: 7 * DAY, files: 50, share: 0.5 },
  { withinMs: 35 * DAY, files: 100, share: 0.75 },
];
type Rule = typeof RULES[number];
/** A deletion may be half of a move. So long is the other half awaited. */
const MOVE_MS = { afterPass: 5 * SECOND, afterCommit: 2 * MINUTE, atMost: 15 * MINUTE };
/** An alert closes once no more than this share of what it reported is still lost. */
const RETURNED_SHARE = 0.1;
const PIN_NOTE = "before a mass change";
const INTENDED_PIN_NOTE = "before a large exclusion or restore";

interface Needs extends Pick<Runtime, "now" | "stopped"> {
  catalog: Catalog;
  journal: JournalWriter;
  points: Pick<Points, "pin" | "unpin">;
  alerts: Alerts;
}

/** What has happened in a folder since it was last looked at. */
interface Activity {
  /** So many more versions cannot change any verdict. */
  headroom: number;
  /** When it last got one, by the clock. */
  changedAt: number;
  /** When deletions were first seen that may yet prove to be moves. */
  suspectedAt?: number;
}

export class MassChangeGuard {
  readonly #runs = new TaskQueue();
  /** A folder that is not in here has not been looked at since the start. */
  readonly #activity = new Map<TreePath, Activity>();

  constructor(private readonly needs: Needs) {
    needs.journal.caughtUp.listen(() => this.#activity.clear());
    needs.journal.written.listen((record) => {
      if (record.type !== "commit") return;
      for (const [folder, activity] of this.#activity) {
        const count = record.versions.filter(({ path }) => isWithin(path, folder)).length;
        activity.headroom -= count;
        if (count > 0) activity.changedAt = needs.now();
      }
    });
  }

  /** Gives the moment at which it must look again, even if nothing happens. */
  check(): Promise<number> {
    return this.#runs.run(async () => {
      await this.#closeSettled();
      let next = Infinity;
      for (const folder of this.needs.catalog.points.folders()) {
        try {
          next = Math.min(next, await this.#look(folder));
        } catch (error) {
          this.#activity.delete(folder);
          throw error;
        }
      }
      return next;
    });
  }

  async #look(folder: TreePath): Promise<number> {
    const { catalog, now, stopped } = this.needs;
    const activity = this.#activity.get(folder) ?? { headroom: 0, changedAt: now() };
    this.#activity.set(folder, activity);
    const verdictDue = (): number => {
      const { changedAt, suspectedAt = changedAt } = activity;
      const hasPassEnded = catalog.labels.timeOf(catalog.points.newest(folder) ?? 0) >= changedAt;
      const quiet = hasPassEnded ? MOVE_MS.afterPass : MOVE_MS.afterCommit;
      const due = Math.min(changedAt + quiet, suspectedAt + MOVE_MS.atMost);
      // It is further off only if the clock has been set back.
      return due - now() > MOVE_MS.atMost ? 0 : due;
    };
    const isSuspected = activity.suspectedAt !== undefined;
    if (activity.headroom > 0 && !isSuspected) return Infinity;
    if (activity.headroom > 0 && now() < verdictDue()) return verdictDue();

    // Commits that come meanwhile count against what is added below.
    activity.headroom = 0;
    const toReturn = await this.#closeIfReturned(folder);
    const { labels } = catalog;
    const longAgo = labels.stampAt(labels.timeOf(catalog.position().time) - RULES.at(-1)!.withinMs);
    const from = Math.max(longAgo, catalog.alerts.reportedUntil(folder));
    const upTo = catalog.position().time;
    const losses = await lossesAfter(catalog, folder, from, stopped);
    const rulesFor = ({ began, ended }: Losses): Rule[] =>
      RULES.filter(({ withinMs }) =>
        labels.timeOf(ended) - labels.timeOf(Math.min(began, ended)) <= withinMs
      );
    const massChange = (count: "lost" | "unintended" | "rewritten"): Losses | undefined =>
      RULES.flatMap((rule) =>
        losses.find((each) =>
          rulesFor(each).includes(rule) && each[count] >= enough(rule, each.files)
        ) ?? []
      )[0];

    const found = massChange("lost");
    if (found && !massChange("rewritten") && now() < verdictDue()) {
      activity.suspectedAt ??= activity.changedAt;
      activity.headroom += 1;
      return verdictDue();
    }
    activity.suspectedAt = undefined;
    // Nobody means to exclude everything.
    const alarming = catalog.tree.totals(folder).files === 0 ? found : massChange("unintended");
    if (alarming) await this.#report(folder, alarming);
    else if (found) await this.#keepQuietly(folder, found, upTo);
    // A restore point to come has at least the files of now, less those that are lost until then.
    const toCome = Math.max(RULES[0].files, Math.floor(catalog.tree.totals(folder).files / 3));
    const toAlert = losses.flatMap((each) =>
      rulesFor(each).map((rule) => enough(rule, each.files) - each.lost)
    );
    activity.headroom += found
      ? 1
      : toAlert.reduce((a, b) => Math.min(a, b), Math.min(toCome, toReturn));
    return Infinity;
  }

  /** Gives that restore point. */
  async #pinBefore(path: TreePath, began: number, note: string): Promise<number> {
    const { catalog, points } = this.needs;
    const [{ time: point, pin }] = catalog.points.before(path, began, 1);
    if (pin === null) await points.pin(path, catalog.labels.timeOf(point), note);
    return point;
  }

  /** Whatever changes after `until` is news, however soon. */
  async #keepQuietly(path: TreePath, { began }: Losses, until: number): Promise<void> {
    await this.#pinBefore(path, began, INTENDED_PIN_NOTE);
    await this.needs.journal.write({ type: "reported", folder: path, until });
  }

  /** The pin first: an alert must never name a point that can still be pruned. */
  async #report(path: TreePath, { lost, files, began, ended }: Losses): Promise<void> {
    const { alerts, journal } = this.needs;
    const point = await this.#pinBefore(path, began, PIN_NOTE);
    const loss = { point, began, lost, files };
    const isKnown = this.#alertsOf(path).some((stored) => this.#pointOf(stored) === point);
    if (!isKnown) alerts.raise({ type: "mass-change", path, ...this.#wording(path, loss) }, loss);
    await alerts.flush();
    // The rest of it may still be on its way.
    await journal.write({ type: "reported", folder: path, until: ended + HOUR });
  }

  #wording(
    path: TreePath,
    { point, began, lost, files }: NonNullable<StoredAlert["loss"]>,
  ): Pick<Alert, "text" | "restorePoint" | "command"> {
    const { labels } = this.needs.catalog;
    const restorePoint = labels.iso(point);
    const target = `./${nameOf(path)}-recovered`;
    const command = commandLine("restore", [path, target], ["--at", restorePoint]);
    const text = `At least ${counted(lost, "file")} of ${counted(files, "file")} in ` +
      `${quoted(path)} were rewritten or deleted, starting at ${labels.iso(began)}. ` +
      `The restore point before that is pinned. To get it back: ${command}`;
    return { text, restorePoint, command };
  }

  /** Without a folder, those of all. */
  #alertsOf(folder?: TreePath): StoredAlert[] {
    return this.needs.alerts.stored().filter(({ alert: { type, path }, state }) =>
      type === "mass-change" && state !== "closed" && path === (folder ?? path)
    );
  }

  /** An alert of format 1 has only the text, from when a stamp was its own label. */
  #pointOf({ alert, loss }: StoredAlert): number {
    return loss?.point ?? Date.parse(alert.restorePoint!);
  }

  #pinOf(stored: StoredAlert): string | undefined {
    const pinned = this.needs.catalog.points.pinned(stored.alert.path!);
    return pinned.find(({ time }) => time === this.#pointOf(stored))?.pin ?? undefined;
  }

  /** An alert ends with its pin, or when it is dismissed. What changes after that is news again. */
  async #closeSettled(): Promise<void> {
    const { alerts, catalog } = this.needs;
    for (const stored of this.#alertsOf()) {
      const { alert: { id, path }, state, loss } = stored;
      // The labels in it change if the clock proves to have been wrong.
      if (loss) alerts.reword(id, this.#wording(path!, loss));
      if (state === "open" && this.#pinOf(stored) !== undefined) continue;
      await this.#close(
        stored,
        Math.min(catalog.alerts.reportedUntil(path!) || Infinity, catalog.position().time),
      );
    }
  }

  /** As after switching to another branch and back. Gives how many files must return before the next. */
  async #closeIfReturned(folder: TreePath): Promise<number> {
    const { catalog, points, stopped } = this.needs;
    let toReturn = Infinity;
    for (const stored of this.#alertsOf(folder)) {
      const [point, upTo] = [this.#pointOf(stored), catalog.position().time];
      const [{ lost, files }] = await lossesAfter(catalog, folder, point, stopped);
      const excess = lost - Math.floor(RETURNED_SHARE * (stored.loss?.lost ?? files));
      if (excess > 0) {
        toReturn = Math.min(toReturn, excess);
        continue;
      }
      // The way back replaced as many files, and is no mass change of its own.
      await this.#close(stored, upTo);
      if (this.#pinOf(stored) === PIN_NOTE) {
        await points.unpin(folder, catalog.labels.timeOf(point));
      }
    }
    return toReturn;
  }

  async #close({ alert: { id, path } }: StoredAlert, reportedUntil: number): Promise<void> {
    const { alerts, catalog, journal } = this.needs;
    // A purged folder must leave no name behind.
    if (catalog.points.newest(path!) !== undefined) {
      await journal.write({ type: "reported", folder: path!, until: reportedUntil });
    }
    alerts.close(id);
    const activity = this.#activity.get(path!);
    if (activity) activity.headroom = Math.min(activity.headroom, 0);
  }
}

/** The fewest lost files that fit a rule. */
function enough(rule: Rule, files: number): number {
  return Math.max(rule.files, Math.floor(rule.share * files) + 1);
}
