import type { Metadata } from "../../core/metadata.ts";
import { Database } from "../../system/sqlite.ts";

/** Steps held in memory. Earlier ones wait on disk, so a plan may be of any length. */
const PAGE_STEPS = 1000;

/** One path to send. A file is only named here: its metadata is taken when it is read. */
export interface Step {
  path: string;
  /** Absent for a file. */
  metadata?: Metadata;
  size?: number;
  /** For a directory, as `Mounts.levelOf` gives it. */
  mount?: number;
  /** For a file, where its file system is mounted, unless that is the folder's own. */
  volume?: string;
  /** The fingerprint of the server's version, if it has one. */
  before?: string;
}

/** What a scan found, in the order in which the server must learn it. */
export class Plan implements Disposable {
  files = 0;
  bytes = 0;
  #page: Step[] = [];
  #spilled?: Database;
  #spilledPages = 0;

  add(step: Step): void {
    if (!step.metadata) this.files++;
    this.bytes += step.size ?? 0;
    if (this.#page.push(step) < PAGE_STEPS) return;
    if (!this.#spilled) {
      this.#spilled = new Database("");
      this.#spilled.exec("CREATE TABLE pages (number INTEGER PRIMARY KEY, steps TEXT)");
    }
    const steps = JSON.stringify(this.#page);
    this.#spilled.run("INSERT INTO pages VALUES (?, ?)", this.#spilledPages++, steps);
    this.#page = [];
  }

  *[Symbol.iterator](): Generator<Step> {
    for (let number = 0; number < this.#spilledPages; number++) {
      yield* JSON.parse(this.#spilled!.value("SELECT steps FROM pages WHERE number = ?", number)!);
    }
    yield* this.#page;
  }

  [Symbol.dispose](): void {
    this.#spilled?.[Symbol.dispose]();
  }
}
