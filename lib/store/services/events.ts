/** What has just happened in the store. Readers share one history, so a slow one costs nothing. */
import { randomBytes } from "node:crypto";
import { MiB } from "../../core/limits.ts";
import { isWithin, parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { Emitter } from "../base/coordination.ts";
import type { TimeLabels } from "../base/time_labels.ts";
import type { Tree } from "../catalog/tree.ts";
import type { JournalRecord } from "../formats/journal_records.ts";

/** The history is long enough to bridge a lost connection during a busy backup. */
export const MAX_EVENTS = 1000;
const MAX_HISTORY_CHARACTERS = 2 * MiB;

export interface StoreEvent {
  type: "commit" | "point" | "tier" | "prune" | "alert";
  /** A path, for an event that only those who reach it may see. Otherwise each sees their part. */
  about: TreePath | ChangedPaths;
  /** Must hold nothing that is secret from anyone who sees a part. */
  data: object;
}

/** An event as one reader sees it. `reset` stands for any that can no longer be told. */
export interface SeenEvent {
  type: StoreEvent["type"] | "reset";
  data: object;
  position: number;
}

export class Events {
  /** The history ends with the process, so an id from another run must not pass for one of ours. */
  readonly #run = randomBytes(6).toString("hex");
  readonly #history: (StoreEvent & { position: number; characters: number })[] = [];
  /** There may be something new. */
  readonly changed = new Emitter();
  /** Aborted when readers must go. */
  readonly ending = new AbortController();
  #characters = 0;
  /** Positions are times, because a counter would tell how many events others had. */
  #newest = 0;
  /** Every event after this position is in the history. */
  #floor = 0;

  constructor(private readonly now: () => number) {}

  publish(event: StoreEvent): void {
    const characters = JSON.stringify(event).length;
    this.#history.push({ ...event, position: this.#advance(), characters });
    this.#characters += characters;
    while (this.#history.length > MAX_EVENTS || this.#characters > MAX_HISTORY_CHARACTERS) {
      this.#dropOldest();
    }
    this.changed.emit();
  }

  /** Empties the history. Readers that have seen all of it do not notice. */
  forget(): void {
    while (this.#history.length > 0) this.#dropOldest();
  }

  /** For a change that cannot be described: every reader gets `reset`. */
  reset(): void {
    this.forget();
    this.#floor = this.#advance();
    this.changed.emit();
  }

  /** The position after all events so far, and before any to come. */
  present(): number {
    return this.#newest = Math.max(this.#newest, Math.floor(this.now()));
  }

  /** The first event after a position that concerns a subtree. */
  next(after: number, scope: TreePath): SeenEvent | undefined {
    if (after < this.#floor) return { type: "reset", data: {}, position: this.present() };
    const first = this.#history.findLastIndex(({ position }) => position <= after) + 1;
    for (const { type, about, data, position } of this.#history.slice(first)) {
      const part = typeof about === "string"
        ? isWithin(about, scope) && {}
        : changedWithin(about, scope);
      if (part) return { type, data: { ...data, ...part }, position };
    }
    return undefined;
  }

  idOf(position: number): string {
    return `${this.#run}-${position}`;
  }

  /** An id that this run has not given out lies before the history, and so leads to `reset`. */
  positionOf(id: string): number {
    const [, run, digits] = /^(\w+)-(\d+)$/.exec(id) ?? [];
    return run === this.#run && Number(digits) <= this.#newest ? Number(digits) : -1;
  }

  #advance(): number {
    return this.#newest = Math.max(this.#newest + 1, Math.floor(this.now()));
  }

  #dropOldest(): void {
    const { position, characters } = this.#history.shift()!;
    this.#floor = position;
    this.#characters -= characters;
  }
}

/** Enough for a page to update single rows. Past it, loading the listing again is cheaper. */
const MAX_NAMES = 100;

/** Where something changed, in a bounded number of names. */
export interface ChangedPaths {
  /** Each of these has changed. */
  paths: TreePath[];
  /** Anything at or below these may have changed. */
  directories: TreePath[];
}

export const ANYWHERE: ChangedPaths = { paths: [], directories: [ROOT] };

/** Cuts the paths to the greatest depth at which they are few enough. */
export function summarizePaths(all: TreePath[]): ChangedPaths {
  const paths = new Set<TreePath>();
  const directories = new Set<TreePath>();
  let depth = Infinity;

  function add(path: TreePath, isDirectory: boolean): void {
    const above = depth === Infinity ? undefined : ancestorAt(path, depth);
    if (above !== undefined) directories.add(above);
    else (isDirectory ? directories : paths).add(path);
  }

  for (const path of all) {
    add(path, false);
    while (paths.size + directories.size > MAX_NAMES) {
      const deep = [...paths, ...directories];
      const exact = paths.size;
      depth = Math.max(...deep.map((each) => each.split("/").length)) - 1;
      if (depth === 0) return ANYWHERE;
      paths.clear();
      directories.clear();
      deep.forEach((each, index) => add(each, index >= exact));
    }
  }
  return {
    paths: [...paths].filter((path) => !directories.has(path)),
    directories: [...directories],
  };
}

/** The first `depth` names, if the path has more. */
function ancestorAt(path: TreePath, depth: number): TreePath | undefined {
  let end = -1;
  for (let level = 0; level < depth; level++) {
    end = path.indexOf("/", end + 1);
    if (end < 0) return undefined;
  }
  return path.slice(0, end) as TreePath;
}

/** The part that lies within a subtree, if there is any. */
export function changedWithin(touched: ChangedPaths, scope: TreePath): ChangedPaths | undefined {
  if (touched.directories.some((directory) => isWithin(scope, directory))) {
    return { paths: [], directories: [scope] };
  }
  const paths = touched.paths.filter((path) => isWithin(path, scope));
  const directories = touched.directories.filter((path) => isWithin(path, scope));
  return paths.length + directories.length > 0 ? { paths, directories } : undefined;
}

/** Chunks that one query asks about. With more uses, naming their files costs more than cooling. */
const STEP = { chunks: 100, uses: 2000 };

/** For a record that the journal and the catalog have both taken. */
export function announceRecord(events: Events, record: JournalRecord, labels: TimeLabels): void {
  const time = labels.iso(record.time);
  if (record.type === "commit") {
    const about = summarizePaths(record.versions.map(({ path }) => path));
    events.publish({ type: "commit", about, data: { time } });
  } else if (record.type === "point") {
    const { folder } = record;
    events.publish({ type: "point", about: folder, data: { folder, time, pinned: false } });
  } else if (record.type === "pin") {
    const { folder, point, note } = record;
    const data = { folder, time: labels.iso(point), pinned: note !== null };
    events.publish({ type: "point", about: folder, data });
  } else if (record.type === "clock") events.reset();
  else if (record.type === "prune") {
    // A purged name must not live on in earlier events.
    if (record.purging !== undefined) events.forget();
    events.publish({ type: "prune", about: prunedBy(record), data: { time } });
  }
}

function prunedBy({ purging, versions, points = [] }: JournalRecord<"prune">): ChangedPaths {
  if (purging !== undefined) return { paths: [], directories: [parentOf(purging)] };
  if (versions) return ANYWHERE;
  const { paths, directories } = summarizePaths(points.map(([folder]) => folder));
  return { paths: [], directories: [...paths, ...directories] };
}

/** For chunks that have lost their hot copy. Names are looked up only while someone listens. */
export async function announceCooled(events: Events, tree: Tree, chunks: number[]): Promise<void> {
  if (chunks.length === 0) return;
  const about = events.changed.hasListeners ? await cooledWith(tree, chunks) : ANYWHERE;
  events.publish({ type: "tier", about, data: { tier: "cold" } });
}

export function announceRewarmed(events: Events, path: TreePath): void {
  events.publish({ type: "tier", about: summarizePaths([path]), data: { tier: "hot" } });
}

async function cooledWith(tree: Tree, chunks: number[]): Promise<ChangedPaths> {
  const paths = new Set<TreePath>();
  for (let at = 0; at < chunks.length; at += STEP.chunks, await yieldIfDue()) {
    const found = tree.coldPathsUsing(chunks.slice(at, at + STEP.chunks), STEP.uses);
    if (!found) return ANYWHERE;
    for (const path of found) paths.add(path);
  }
  return summarizePaths([...paths]);
}
