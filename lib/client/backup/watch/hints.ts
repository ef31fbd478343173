/** Paths that may have changed, each held until it has rested. Hints only: a scan is the truth. */
import { MINUTE, SECOND } from "../../../core/limits.ts";
import { isWithin, nameOf, parentOf } from "../../../core/paths.ts";
import { CACHE_TAG, IGNORE_FILE } from "../exclusions.ts";

/** Beyond this many, one scan of the whole folder costs less than remembering each. */
export const MAX_HINTS = 50_000;
/** A file that never rests, such as a log, is backed up this often. */
export const MAX_WAIT_MS = MINUTE;

interface Hint {
  first: number;
  last: number;
  /** No event has told of it, only a scan. */
  isFromScan?: boolean;
}

export class Hints {
  readonly #waiting = new Map<string, Hint>();
  readonly #avoided = new Set<string>();
  /** Those that have had an event since `takeTouched`. */
  #touched = new Set<string>();
  /** What the running pass was told to look at. */
  #taken = new Set<string>();
  /** The waiting paths that a scan found changed, and no pass has sent. */
  readonly #held = new Set<string>();

  /** The clock must be the one that stamps files. */
  constructor(private readonly settle: number, private readonly now: () => number = Date.now) {}

  /** Something happened at or below a path. The empty path stands for "anything, anywhere". */
  add(path: string): void {
    if (this.#isAvoided(path)) return;
    if ([IGNORE_FILE, CACHE_TAG].includes(nameOf(path))) {
      this.#touch(parentOf(path), this.now());
      this.#touched.add(parentOf(path));
    }
    this.#touched.add(this.#touched.size < MAX_HINTS ? path : "");
    // The first loss of events sets the time of the rescan, or a busy folder would put it off.
    if (!this.#touch(path, this.now()) && !this.#waiting.has("")) this.#touch("", this.now());
  }

  #isAvoided(path: string): boolean {
    return this.#avoided.values().some((directory) => isWithin(path, directory));
  }

  /** The paths with an event since the last call. They still come due. */
  takeTouched(): string[] {
    const touched = [...this.#touched].filter((path) => !this.#isAvoided(path));
    this.#touched = new Set();
    return touched;
  }

  /** Those that have yet to come due. */
  get waiting(): string[] {
    return [...this.#waiting.keys()];
  }

  get isEmpty(): boolean {
    return this.#waiting.size === 0;
  }

  has(path: string): boolean {
    return this.#waiting.has(path);
  }

  forget(path: string): void {
    this.#waiting.delete(path);
    this.#held.delete(path);
  }

  /** A pass has sent all but these. An event may have come after a file was read, so its hint stays. */
  sentAllBut(paths: string[]): void {
    const unsent = new Set(paths);
    for (const path of this.#held) {
      if (unsent.has(path)) continue;
      this.#held.delete(path);
      if (this.#waiting.get(path)?.isFromScan) this.#waiting.delete(path);
    }
  }

  /** Drops all later hints from within a directory. */
  avoid(directory: string): void {
    this.#avoided.add(directory);
  }

  /** Removes and gives the paths that have rested, or have waited too long. */
  takeDue(): string[] {
    const now = this.now();
    this.#taken = new Set();
    for (const [path, hint] of this.#waiting) {
      if (!this.#isDue(hint, now)) continue;
      this.#waiting.delete(path);
      this.#held.delete(path);
      this.#taken.add(path);
    }
    return [...this.#taken];
  }

  /**
   * Whether a path has yet to rest, in which case it comes due later. `changedAt`
   * covers a change that no event told of, such as one in a directory that was not yet watched.
   */
  mustWait(path: string, changedAt?: number): boolean {
    const waits = this.#isUnsettled(path, changedAt);
    if (waits) this.#held.add(path);
    else this.#held.delete(path);
    return waits;
  }

  /** How many paths are known to differ from the backup, and wait for a later pass. */
  get settling(): number {
    return this.#held.size;
  }

  #isUnsettled(path: string, changedAt?: number): boolean {
    if (this.#taken.has(path)) return false;
    const now = this.now();
    const hint = this.#waiting.get(path);
    if (hint) return !this.#isDue(hint, now);
    // A change in the future tells of a wrong clock, and nothing about rest.
    if (changedAt === undefined || changedAt > now + SECOND) return false;
    const at = Math.min(changedAt, now);
    return now - at < this.settle && this.#touch(path, at, true);
  }

  /** False if there is no room. */
  #touch(path: string, at: number, isFromScan = false): boolean {
    const hint = this.#waiting.get(path);
    if (hint) Object.assign(hint, { last: at, isFromScan });
    else if (path !== "" && this.#waiting.size >= MAX_HINTS) return false;
    else this.#waiting.set(path, { first: at, last: at, isFromScan });
    return true;
  }

  #isDue({ first, last }: Hint, now: number): boolean {
    const clockWentBack = last > now;
    return clockWentBack || now - last >= this.settle ||
      now - first >= Math.max(MAX_WAIT_MS, this.settle);
  }
}
