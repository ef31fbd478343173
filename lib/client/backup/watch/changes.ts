/** What has happened in a folder, as far as the system's events tell. */
import { LRUCache } from "lru-cache";
import { causeOf } from "../../../core/errors.ts";
import { isWithin } from "../../../core/paths.ts";
import type { FileRead } from "../../content/read_file.ts";
import { fileSystemType } from "../../fs/mappings.ts";
import type { Source } from "../../fs/source.ts";
import { NO_STAMP, stampOf } from "../../fs/stat.ts";
import { withoutExcluded } from "../exclusions.ts";
import type { Folder } from "../folder.ts";
import type { ScanObserver } from "../scanner.ts";
import { type ChangeEvents, type ChangeListener, TreeEvents } from "./events.ts";
import { Hints, MAX_WAIT_MS } from "./hints.ts";
import { Inotify } from "./inotify.ts";
import { WindowsEvents } from "./windows_events.ts";

/** From statfs(2): NFS, SMB in three forms, FUSE, 9P and Ceph. Others can change these unannounced. */
const SHARED_TYPES = [
  0x6969,
  0x517B,
  0xFF53_4D42,
  0xFE53_4D42,
  0x6573_5546,
  0x0102_1997,
  0x00C3_6400,
];
/** So many of the files that were read last are looked at without an event. */
const RECENT_FILES = 200;

interface RecentFile {
  stamp: string;
  hasOnlyGrown: boolean;
  readAt: number;
}

export class Changes implements ScanObserver, Disposable {
  readonly hints: Hints;
  /** Why some changes go untold, once they do. */
  failure?: string;
  /** Someone waits for the running pass, so nothing is left to rest. */
  isUrgent = false;
  lastWholeScan = { endedAt: 0, took: 0 };
  readonly #events?: ChangeEvents;
  readonly #shares = new Set<string>();
  /** A write through a mapping raises no event, and is likeliest in a file that has just changed. */
  readonly #recent = new LRUCache<string, RecentFile>({ max: RECENT_FILES });
  /** They go with the next pass, but start none. */
  #kept = new Set<string>();
  /** Kept paths that do start one, at these moments. */
  readonly #postponed = new Map<string, number>();
  #touchedByCommands = new Set<string>();

  constructor(private readonly folder: Pick<Folder, "source" | "exclude">, settle: number) {
    const hints = this.hints = new Hints(settle);
    const listener: ChangeListener = {
      changed: (path) => hints.add(path),
      failed: (reason) => this.failure ??= reason,
    };
    try {
      this.#events = watchWithSystem(folder.source, listener);
    } catch (error) {
      this.failure = `The system cannot watch the folder: ${causeOf(error)}.`;
    }
  }

  entering(directory: string, isMount: boolean): void {
    this.#events?.watch(directory);
    if (!isMount) return;
    const type = fileSystemType(this.folder.source.absolute(directory));
    if (SHARED_TYPES.includes(type)) this.#shares.add(directory);
    else this.#shares.delete(directory);
  }

  avoid(directory: string): void {
    this.hints.avoid(directory);
  }

  mustWait(path: string, changedAt?: number): boolean {
    return !this.isUrgent && this.hints.mustWait(path, changedAt);
  }

  scannedWhole(took: number): void {
    this.#events?.sweep?.();
    this.lastWholeScan = { endedAt: performance.now(), took };
  }

  get hasFailed(): boolean {
    return this.failure !== undefined;
  }

  /** Whether a path may change without an event. */
  isBlindAt(path: string): boolean {
    return this.hasFailed ||
      this.#shares.values().some((share) => isWithin(path, share) || path === "");
  }

  /** Whether anything may come due. */
  get isPending(): boolean {
    return !this.hints.isEmpty || this.#postponed.size > 0;
  }

  /** The paths that have changed, and have yet to rest. */
  async resting(): Promise<string[]> {
    await this.#events?.flush();
    return await this.#included(this.hints.waiting);
  }

  /** The paths that have rested, or have waited too long. */
  takeDue(): Promise<string[]> {
    const late = [...this.#postponed].filter(([, at]) => at <= performance.now()).map(([path]) =>
      path
    );
    for (const path of late) this.#postponed.delete(path);
    return this.#included([...this.hints.takeDue(), ...late]);
  }

  /** The paths with an event since the last call, up to this very moment. */
  async takeTouched(): Promise<string[]> {
    await this.#events?.flush();
    return await this.#included(this.hints.takeTouched());
  }

  /** All that may differ from the backup and is not due. */
  async takeWaiting(): Promise<string[]> {
    await this.#events?.flush();
    this.hints.takeTouched();
    const paths = [...this.hints.waiting, ...this.#kept, ...this.takeUnannounced(Infinity)];
    this.#kept = new Set();
    this.#postponed.clear();
    return await this.#included(paths);
  }

  keepForNextPass(paths: Iterable<string>): void {
    for (const path of paths) this.#kept.add(path);
  }

  noteRead(path: string, { isDoubted, since, stat }: FileRead): void {
    const stamp = isDoubted ? NO_STAMP : stampOf(stat);
    this.#recent.set(path, { stamp, hasOnlyGrown: since === "grown", readAt: performance.now() });
  }

  /** As of its last read. */
  hasOnlyGrown(path: string): boolean {
    return this.#recent.get(path)?.hasOnlyGrown ?? false;
  }

  /**
   * The recent files that have changed without an event, each given once. It cannot be told whether
   * such a one has rested, so it comes due like one that never does.
   */
  takeUnannounced(readBefore = performance.now() - MAX_WAIT_MS): string[] {
    return [...this.#recent.entries()].flatMap(([path, known]) => {
      if (known.readAt > readBefore || this.hints.has(path) || this.#kept.has(path)) return [];
      const stat = this.folder.source.statIfReadable(path);
      if (!stat) this.#recent.delete(path);
      if (!stat || known.stamp === stampOf(stat)) return [];
      known.stamp = stampOf(stat);
      return path;
    });
  }

  /**
   * What a command writes must not start the next pass, or there would be no end. All that is touched
   * before a pass goes with it. After it, a path that a command has touched just before may be the
   * command's or the user's. So unless it is gone, it is treated like one that never rests.
   */
  async duringCommand<Result>(
    when: "before" | "after",
    run: () => Promise<Result>,
  ): Promise<Result> {
    await this.takeTouched();
    const result = await run();
    const touched = await this.takeTouched();
    const own = touched.filter((path) => when === "before" || this.#touchedByCommands.has(path));
    for (const path of own) this.hints.forget(path);
    this.keepForNextPass(own);
    for (const path of when === "after" ? own : []) {
      if (this.folder.source.statIfReadable(path)) {
        this.#postponed.set(path, performance.now() + MAX_WAIT_MS);
      }
    }
    this.#touchedByCommands = new Set([
      ...when === "before" ? this.#touchedByCommands : [],
      ...touched,
    ]);
    return result;
  }

  #included(paths: string[]): Promise<string[]> {
    return withoutExcluded(this.folder.source, this.folder.exclude, paths);
  }

  [Symbol.dispose](): void {
    this.#events?.[Symbol.dispose]();
  }
}

function watchWithSystem(source: Source, listener: ChangeListener): ChangeEvents {
  if (Deno.build.os === "linux") return new Inotify(source, listener);
  if (Deno.build.os === "windows") return new WindowsEvents(source, listener);
  return new TreeEvents(source, listener);
}
