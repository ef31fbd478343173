import type { LarderError } from "../../core/errors.ts";
import { HOUR, MINUTE } from "../../core/limits.ts";
import { ROOT, type TreePath } from "../../core/paths.ts";
import type { Alert } from "../../core/protocol.ts";
import { counted, printable, quoted } from "../../core/text.ts";
import { isoTime } from "../../core/times.ts";
import { formatDuration, formatSize } from "../../core/units.ts";
import type { Job, Jobs } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { JournalWriter } from "../journal/writer.ts";
import type { Alerts } from "../services/alerts.ts";
import type { MassChangeGuard } from "./guard.ts";
import type { Mirrors } from "./mirrors/mirrors.ts";

/** Nothing tells of a disk that another program fills. */
const IDLE_LOOK_MS = MINUTE;
/** The pause between looks: at least `ms`, and `factor` times what the last one took. */
const REST = { ms: 250, factor: 5 };
/** A cause that returns within this must then stay away as long, before its alert closes again. */
const CALM_MS = HOUR;
/** So many reports fit in the time after which a folder is silent. */
const REPORTS_PER_SILENCE = 4;

interface Needs {
  catalog: Catalog;
  space: Space;
  mirrors: Pick<Mirrors, "alerts" | "changed" | "coldStoreProblem">;
  journal: Pick<JournalWriter, "checkClock">;
  alerts: Alerts;
  guard: Pick<MassChangeGuard, "check">;
  jobs: Jobs;
  silentAfter: number;
  policyProblem?: LarderError;
  now(): number;
}

/** Opens and closes alerts as their causes come and go. */
export class Monitor {
  #startedAt: number;
  /** By type and subject: when an alert last closed, and when a cause that returned was last seen. */
  readonly #closedAt = new Map<string, number>();
  readonly #seenAgainAt = new Map<string, number>();
  readonly #job: Job;
  #restsUntil = 0;

  constructor(private readonly needs: Needs) {
    this.#startedAt = needs.now();
    this.#job = needs.jobs.add({
      name: "Looking for causes of alerts",
      firstRun: () => needs.now() + REST.ms,
      run: () => this.#checkAndRest(),
      retryMs: IDLE_LOOK_MS,
    });
    needs.mirrors.changed.listen(() => this.wake());
  }

  /** How often a watching client must make a pass. */
  get reportEvery(): number {
    return Math.ceil(this.needs.silentAfter / REPORTS_PER_SILENCE);
  }

  wake(): void {
    const now = this.needs.now();
    this.#job.runBy(
      Math.max(this.#restsUntil > now + IDLE_LOOK_MS ? 0 : this.#restsUntil, now + REST.ms),
    );
  }

  /** Gives the moment of the next look. The conditions come first: the guard may have to write. */
  async check(): Promise<number> {
    await this.needs.journal.checkClock();
    const next = this.#checkConditions();
    await this.needs.alerts.flush();
    return Math.min(next, await this.needs.guard.check());
  }

  #checkConditions(): number {
    const { alerts, catalog, mirrors, policyProblem, silentAfter, space } = this.needs;
    const now = this.needs.now();
    this.#startedAt = Math.min(this.#startedAt, now);
    let next = now + IDLE_LOOK_MS;
    for (const [type, condition] of CONDITIONS) {
      const raised = new Map(
        alerts.stored().filter(({ alert, state }) => alert.type === type && state !== "closed")
          .map(({ alert }) => [alert.path ?? alert.mirror, alert.id]),
      );
      const findings = condition({
        ...{ catalog, mirrors, space, now, silentAfter, policyProblem, startedAt: this.#startedAt },
        isRaised: (path) => raised.has(path),
        lookAgainAt: (moment) => next = Math.min(next, moment),
      });
      const keyOf = (subject = ""): string => `${type} ${subject}`;
      const isRecent = (times: Map<string, number>, key: string): boolean =>
        Math.abs(now - (times.get(key) ?? -Infinity)) < CALM_MS;
      for (const finding of findings) {
        const subject = finding.path ?? finding.mirror;
        const [id, key] = [raised.get(subject), keyOf(subject)];
        raised.delete(subject);
        if (id) alerts.reword(id, finding);
        else alerts.raise({ type, ...finding });
        const hasReturned = isRecent(id ? this.#seenAgainAt : this.#closedAt, key);
        if (hasReturned) this.#seenAgainAt.set(key, now);
      }
      for (const [subject, id] of raised) {
        // A disk that is plugged in again is meant to come and go.
        if (type !== "mirror" && isRecent(this.#seenAgainAt, keyOf(subject))) continue;
        alerts.close(id);
        this.#closedAt.set(keyOf(subject), now);
      }
    }
    return next;
  }

  async #checkAndRest(): Promise<number> {
    const began = performance.now();
    let rest = IDLE_LOOK_MS;
    try {
      const next = await this.check();
      rest = Math.min(REST.factor * (performance.now() - began), rest);
      return Math.max(next, this.needs.now() + rest);
    } finally {
      this.#restsUntil = this.needs.now() + rest;
    }
  }
}

/** After a start, clients have this long to find the server again. */
const START_GRACE_MS = HOUR;
/** The disk is low with less room for uploads than this share of it, or these bytes if fewer. */
const LOW_ROOM = { share: 0.05, bytes: 10 * 2 ** 30 };
/** It stays low until the room is this many times that. */
const MENDED_ROOM = 1.5;

interface CheckContext {
  catalog: Catalog;
  space: Pick<Space, "room" | "total">;
  mirrors: Needs["mirrors"];
  now: number;
  silentAfter: number;
  policyProblem?: LarderError;
  startedAt: number;
  /** Whether this condition is raised already, for a folder or for the whole server. */
  isRaised(path?: TreePath): boolean;
  /** Asks for another look by then. */
  lookAgainAt(moment: number): void;
}

type Condition = (context: CheckContext) => Pick<Alert, "path" | "mirror" | "text">[];

/** What raises an alert for as long as it lasts. */
const CONDITIONS: [Alert["type"], Condition][] = [
  ["silent", silent],
  ["damage", damage],
  ["disk-low", diskLow],
  ["left-out", leftOut],
  ["command-failed", commandFailed],
  ["cold-store", coldStore],
  ["mirror", mirror],
  ["policy", policy],
];

function silent(context: CheckContext): ReturnType<Condition> {
  const { now, silentAfter, startedAt, isRaised, lookAgainAt } = context;
  const { folders, labels, points } = context.catalog;
  const graceEnds = startedAt + Math.min(silentAfter, START_GRACE_MS);
  return folders.active().flatMap(({ path, host, head }) => {
    const reported = folders.report(path)?.time ?? 0;
    const written = labels.timeOf(Math.max(head, points.newest(path) ?? 0));
    const heard = Math.max(written, reported <= now ? reported : 0);
    const due = Math.max(heard + silentAfter, isRaised(path) ? 0 : graceEnds);
    const text = `${quoted(path)} has been silent for over ${formatDuration(silentAfter)}, since ` +
      `${isoTime(heard)}. Check that larder sync runs on ${quoted(host)}, ` +
      "or run larder remove there if the folder needs no more backups.";
    if (now < due) lookAgainAt(due);
    return now < due ? [] : { path, text };
  });
}

function damage({ catalog }: CheckContext): ReturnType<Condition> {
  const count = catalog.tree.damagedCount(ROOT);
  const text = `Damage on the server affects ${counted(count, "version")}. ` +
    "Run larder verify to see which, and how to repair them.";
  return count === 0 ? [] : [{ text }];
}

function diskLow({ space, isRaised }: CheckContext): ReturnType<Condition> {
  const low = Math.min(space.total() * LOW_ROOM.share, LOW_ROOM.bytes);
  const room = space.room();
  if (room >= low * (isRaised() ? MENDED_ROOM : 1)) return [];
  const text = `The server's disk has room for ${formatSize(Math.max(room, 0))} more of backups. ` +
    "Free some space, or run larder prune.";
  return [{ text }];
}

function leftOut({ catalog: { folders } }: CheckContext): ReturnType<Condition> {
  return folders.active().flatMap(({ path }) => {
    const count = folders.report(path)?.leftOutCount ?? 0;
    const text = `The backup of ${quoted(path)} leaves out ${counted(count, "path")}. ` +
      "Run larder status to see which, and why.";
    return count === 0 ? [] : { path, text };
  });
}

function commandFailed({ catalog: { folders } }: CheckContext): ReturnType<Condition> {
  return folders.active().flatMap(({ path, host }) => {
    const reason = folders.failure(path);
    const text =
      `A command for the backup of ${quoted(path)} failed: ${printable(reason ?? "")}. ` +
      `See what larder sync printed on ${quoted(host)}.`;
    return reason === undefined ? [] : { path, text };
  });
}

function coldStore(
  { mirrors: { coldStoreProblem: problem } }: CheckContext,
): ReturnType<Condition> {
  return problem ? [{ text: `${problem.message} ${problem.hint}` }] : [];
}

function mirror({ mirrors, lookAgainAt }: CheckContext): ReturnType<Condition> {
  return mirrors.alerts().flatMap((found) => {
    if (typeof found !== "number") return found;
    lookAgainAt(found);
    return [];
  });
}

function policy({ policyProblem: problem }: CheckContext): ReturnType<Condition> {
  const lead = "Nothing is pruned until the server's --keep is mended.";
  return problem ? [{ text: `${lead} ${problem.message} ${problem.hint}` }] : [];
}
