/** What the store should hold, as plain lists of what was sent to it. Each `time` is its stamp. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";

export const FILES = ["a", "b", "c", "sub/d", "sub/e"];

/** The stamp is the mtime of each file that the commit writes, which is how it is recognised. */
export interface Attempt {
  stamp: number;
  /** Never empty. Each file is a list of chunks. */
  writes: Map<string, Buffer[]>;
  /** A file or a directory. */
  deletes?: string;
  /** Set once the commit has been seen in the store. From then on it must stay. */
  time?: number;
}

export interface Version {
  time: number;
  stamp?: number;
  /** None for a deletion. */
  bytes?: Buffer;
  /** Set once the store has been seen without it. From then on it must stay away. */
  gone?: boolean;
}

export interface Point {
  time: number;
  pinned: boolean;
  /** The stamp at which its pin was first seen. */
  pinnedAt?: number;
  wasEverPinned?: boolean;
  gone?: boolean;
}

/** A directory that one client writes to, a commit at a time, so the order of commits is known. */
export class Subtree {
  readonly histories: Map<string, Version[]>;
  /** The times of the commits that have been seen. */
  readonly moments: number[] = [];
  /** Sent, and neither seen nor ruled out. */
  #open: Attempt[] = [];
  /** Every restore point that has been seen, oldest first. */
  readonly points: Point[] = [];
  /** Whether a change of a pin has been sent and has got no answer. */
  isPinning = false;
  /** The paths of the purges that have got no answer. */
  purging: string[] = [];
  /** Who may own the folder: the acknowledged owner, and any whose claim got no answer. */
  owners: (string | undefined)[] = [undefined];
  /** Acknowledged pieces of a file that is not yet committed. */
  draft?: { key: string; chunks: Buffer[] };
  /** The chunks of the last attempt that got no answer, which a client would send again. */
  unanswered: Buffer[] = [];

  constructor(readonly path: string) {
    this.histories = new Map(FILES.map((name) => [`${path}/${name}`, []]));
  }

  send(attempt: Attempt): void {
    this.#open.push(attempt);
  }

  /** Takes over each open commit of which the store shows a file. All the rest must follow. */
  observe(tree): void {
    for (const [path, history] of this.histories) {
      const isNamed = this.purging.some((purged) => `${path}/`.startsWith(`${purged}/`));
      if (isNamed && versionsOf(tree, path).length === 0) history.length = 0;
    }
    for (const attempt of [...this.#open]) {
      const [path] = attempt.writes.keys();
      const found = versionsOf(tree, path).find(({ mtime }) => Date.parse(mtime) === attempt.stamp);
      if (!found) continue;
      this.#apply(attempt, stampOf(tree, found.backedUpAt));
      // An earlier commit that is not there by now must never come.
      this.#open.splice(0, this.#open.indexOf(attempt) + 1);
    }
  }

  /** After a start, what is not there must never come. */
  settle(): void {
    this.#open = [];
    this.purging = [];
    this.isPinning = false;
  }

  get keptPoints(): Point[] {
    return this.points.filter(({ gone }) => !gone);
  }

  /** What a path held at a moment, whether or not that has been pruned since. */
  at(path: string, time: number): Version | undefined {
    // Uploads from before the first restore point are thinned out one file at a time.
    const isLoose = time < (this.points[0]?.time ?? Infinity);
    const version = this.histories.get(path)!
      .findLast((version) => version.time <= time && !(isLoose && version.gone));
    return version?.bytes && version;
  }

  #apply(attempt: Attempt, time: number): void {
    const { stamp, writes, deletes } = attempt;
    assert.ok(time > (this.moments.at(-1) ?? 0), `The time of commit ${stamp} went back.`);
    this.moments.push(attempt.time = time);
    for (const [path, history] of this.histories) {
      const isDeleted = path === deletes || path.startsWith(`${deletes}/`);
      if (writes.has(path)) history.push({ time, stamp, bytes: Buffer.concat(writes.get(path)!) });
      else if (isDeleted && history.at(-1)?.bytes) history.push({ time });
    }
  }
}

/** Oldest first. */
export function versionsOf(tree, path: string) {
  try {
    return tree.versions(path).versions.toReversed();
  } catch (error) {
    if (error.code === "not-found") return [];
    throw error;
  }
}

export function stampOf(tree, time: string): number {
  return tree.labels.stampAt(Date.parse(time));
}
