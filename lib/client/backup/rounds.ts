/**
 * Goes round until the backup is a state that the folder really had.
 *
 * A round scans, and then sends each file as the scan saw it. It ends the pass in either of two ways.
 * Without events, if it changed nothing: all that was read before has then stood still until now.
 * With events, if nothing was touched during its scan: that scan then saw one moment.
 *
 * Two kinds of file are whole by themselves, and hold nothing up. One that only grows is taken at
 * the length that it had as the scan ended. A busy SQLite database is copied just before the scan.
 */
import { SECOND } from "../../core/limits.ts";
import type { EarlierRead } from "../content/read_file.ts";
import { pauseOrAbort } from "../fs/abort.ts";
import { databaseBeside } from "../fs/sqlite_files.ts";
import { NO_STAMP } from "../fs/stat.ts";
import { databaseOf, Databases } from "./databases.ts";
import type { Folder } from "./folder.ts";
import type { Plan } from "./plan.ts";
import { leaveOutOf, planChanges, WHOLE_FOLDER } from "./planning.ts";
import { type PassCounts, sendPlan } from "./send_plan.ts";
import type { Changes } from "./watch/changes.ts";

/** The pause before each further round. The long ones let a program finish saving. */
const PAUSES_MS = [0, 100, 500, 20, 20, 20, 20, 20, 20];
/** From this round on, a slow one makes the next the last. */
const SLOW = { round: 2, ms: 2 * SECOND };
/** A file that is locked is tried in so many rounds. */
const BUSY_TRIES = 3;
/** How long a round scans again and again for a quiet moment, before it sends what it has. */
const SEARCH_MS = { first: 30, later: 300 };
/** A pass with nobody watching starts to watch in this round. Most need none. */
const WATCHED_ROUND = 2;
/** How often the files that may be growing are measured, until two tries in a row agree. */
const MEASURINGS = 50;
/** Beyond this many, a set of paths stands for the whole folder. */
const MAX_PATHS = 10_000;

export interface RoundOptions {
  /** What to look at, each with all that is below it. */
  paths: readonly string[];
  /** Present while the folder is watched. */
  changes?: Changes;
  /** Sends nothing if all that has changed is still to rest. */
  mayWait?: boolean;
  /** Says nothing of skipped paths, and names left-out ones only when they are news. */
  quiet?: boolean;
}

/** Gives the paths that never came to rest. Nothing if it has left the backup as it was. */
export async function sendUntilWhole(
  folder: Folder,
  options: RoundOptions,
  counts: PassCounts,
): Promise<string[] | undefined> {
  const { changes, mayWait, paths } = options;
  if (changes && mayWait && !await isAnyDue(folder, options, counts)) return undefined;
  using rounds = new Rounds(folder, options, counts);
  // Files that change together are sent together, rested or not.
  const unsettled = await rounds.run([...paths, ...await changes?.takeWaiting() ?? []]);
  changes?.hints.sentAllBut(unsettled);
  return unsettled;
}

async function isAnyDue(
  folder: Folder,
  options: RoundOptions,
  counts: PassCounts,
): Promise<boolean> {
  const { changes, paths, quiet } = options;
  using plan = await planChanges(folder, { paths, quiet, observer: changes }, counts);
  if (plan.hasRestless && !plan.hasRested) changes!.keepForNextPass(paths);
  else if (plan.length === 0) folder.state.dropResolvedLeftOut(paths);
  else return true;
  return false;
}

class Paths extends Set<string> {
  override add(path: string): this {
    return super.add(this.size < MAX_PATHS ? path : "");
  }
}

class Rounds implements Disposable {
  readonly #cleanup = new DisposableStack();
  readonly #databases: Databases;
  readonly #earlier = new Map<string, EarlierRead>();
  /** What the summary has counted. */
  readonly #counted = new Set<string>();
  #changes?: Changes;
  #isQuiet: boolean;

  constructor(
    private readonly folder: Folder,
    options: RoundOptions,
    private readonly counts: PassCounts,
  ) {
    this.#databases = this.#cleanup.use(new Databases(folder));
    this.#changes = options.changes;
    this.#isQuiet = options.quiet ?? false;
  }

  async run(paths: readonly string[]): Promise<string[]> {
    let restless: string[] = [];
    for (let round = 0, isLast = false;; round++) {
      const began = performance.now();
      if (round === WATCHED_ROUND && !this.#changes) {
        const { Changes } = await import("./watch/changes.ts");
        this.#changes = this.#cleanup.use(new Changes(this.folder, 0));
        paths = WHOLE_FOLDER;
      }
      const found = await this.#round(round, isLast, paths, restless);
      if (found.unsettled.length === 0 || isLast) {
        return this.#named([...found.unsettled, ...found.putOff]);
      }
      isLast = round + 1 === PAUSES_MS.length ||
        (round >= SLOW.round && performance.now() - began > SLOW.ms);
      ({ next: paths, restless } = found);
      await pauseOrAbort(PAUSES_MS[round], this.folder.signal);
    }
  }

  /** A database is not whole if its log is not. */
  #named(paths: string[]): string[] {
    if (paths.includes("")) return [""];
    const logs = this.folder.state.leftOut().map(({ path }) => path).filter(databaseBeside);
    const databases = [...paths, ...logs].flatMap((path) =>
      databaseOf(this.folder.source, path) ?? []
    );
    return [...new Set([...paths, ...databases])].sort();
  }

  async #round(round: number, isLast: boolean, asked: readonly string[], restless: string[]) {
    const [{ folder }, changes, databases] = [this, this.#changes, this.#databases];
    const { plan: planned, paths, touched, lengths } = await this.#scanQuietMoment(
      round,
      asked,
      restless,
    );
    using plan = planned;
    const [moved, changed, grown, racy] = [new Paths(), new Paths(), new Paths(), new Paths()];
    let late: string[] = [];
    await sendPlan(folder, plan, {
      counts: this.counts,
      retries: { busy: !isLast && round + 1 < BUSY_TRIES, unstable: !isLast },
      earlierRead: (path) => this.#earlier.get(path),
      lengths,
      read: (path, file) => {
        const { etag, since, size, stamp, stat } = file;
        if (this.#earlier.get(path)?.etag !== etag) this.counts.bytes += size;
        if (since === "grown") grown.add(path);
        else if (stamp === NO_STAMP) racy.add(path);
        const isLikelyBusy = since !== "same" || plan.files <= MAX_PATHS / 10;
        if (isLikelyBusy && (this.#earlier.size < MAX_PATHS || this.#earlier.has(path))) {
          this.#earlier.set(path, { inode: stat.inode, size, etag });
        }
        if (isLikelyBusy) changes?.noteRead(path, file);
      },
      moved: (path) => moved.add(path),
      changed: (path, kind) => {
        changed.add(path);
        if (!this.#counted.has(path)) this.counts.count(kind);
        if (this.#counted.size < MAX_PATHS) this.#counted.add(path);
      },
      leaveOut: leaveOutOf(folder, this.#isQuiet),
      allRead: async () => void (late = await changes?.takeTouched() ?? []),
    });
    folder.state.dropResolvedLeftOut(paths);
    this.#isQuiet = true;

    const unseen = [...changed].filter((path) =>
      !changes || (changes.isBlindAt(path) && !databases.isDirectoryOfOne(path))
    );
    // Such a file can have changed after the scan and kept its stamp.
    const doubted = late.filter((path) => racy.has(path) || racy.has(""));
    const standsAlone = (path: string): boolean =>
      changes !== undefined && (databases.holds(path) || (lengths.has(path) && grown.has(path)));
    const unsettled = [...new Paths([...touched, ...doubted, ...unseen])]
      .filter((path) => !standsAlone(path) && !plan.putOff.includes(path));
    return {
      unsettled: [...moved, ...unsettled],
      putOff: plan.putOff.filter((path) => !changes!.hasOnlyGrown(path)),
      next: [
        ...new Set([
          ...moved,
          ...touched,
          ...late,
          ...plan.putOff,
          ...unseen.length > 0 || !changes ? paths : [],
        ]),
      ],
      // All that a first round changes is just news.
      restless: round === 0 ? [...moved, ...touched] : [...moved, ...unsettled],
    };
  }

  /** Gives a plan, what it covers, and what was touched while it was made. */
  async #scanQuietMoment(
    round: number,
    asked: readonly string[],
    restless: string[],
  ): Promise<{ plan: Plan; paths: string[]; touched: string[]; lengths: Map<string, number> }> {
    const [{ folder, counts }, changes, databases] = [this, this.#changes, this.#databases];
    const until = performance.now() + SEARCH_MS[round === 0 ? "first" : "later"];
    const covered = new Set(changes?.hasFailed ? WHOLE_FOLDER : asked);
    for (let quiet = this.#isQuiet;; quiet = true) {
      const began = performance.now();
      await databases.copy(restless);
      for (const path of [...databases.paths, ...await changes?.takeTouched() ?? []]) {
        covered.add(path);
      }
      const paths = [...covered];
      const plan = await planChanges(folder, { paths, quiet, observer: changes }, counts);
      const touched = await changes?.takeTouched() ?? [];
      const lengths = this.#measure([...touched, ...restless]);
      if (lengths.size > 0) touched.push(...await changes?.takeTouched() ?? []);
      restless = touched.filter((path) => !databases.holds(path) && !plan.putOff.includes(path));
      const mayHaveGrown = (path: string): boolean =>
        (this.#earlier.get(path)?.size ?? Infinity) <
          (lengths.get(path) ?? 0) &&
        databaseOf(folder.source, path) === undefined;
      const now = performance.now();
      if (now + (now - began) > until || restless.every(mayHaveGrown)) {
        return { plan, paths, touched, lengths };
      }
      plan[Symbol.dispose]();
      for (const path of touched) covered.add(path);
      await pauseOrAbort(0, folder.signal);
    }
  }

  /** The lengths of files that were read before, all at one moment. A scan comes to each at another. */
  #measure(paths: string[]): Map<string, number> {
    const files = [...new Set(paths)].filter((path) =>
      this.#earlier.has(path) && !this.#databases.holds(path)
    );
    const measure = (): number[] =>
      files.map((path) => this.folder.source.statIfReadable(path)?.size ?? 0);
    let last = measure();
    for (let tries = 0; files.length > 1 && tries < MEASURINGS; tries++) {
      const isStill = last.join() === (last = measure()).join();
      if (isStill) return new Map(files.map((path, at) => [path, last[at]]));
    }
    // One alone is always of one moment.
    const longest = last.indexOf(Math.max(...last));
    return new Map(longest < 0 ? [] : [[files[longest], last[longest]]]);
  }

  [Symbol.dispose](): void {
    this.#cleanup.dispose();
  }
}
