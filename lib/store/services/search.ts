import { MINUTE, PAGE_ENTRIES, SECOND } from "../../core/limits.ts";
import { requireNamePart, type TreePath } from "../../core/paths.ts";
import type { Found, FoundPage } from "../../core/protocol.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import type { Job, Jobs, Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { fold, matchesPattern } from "../../core/spelling.ts";

export interface SearchQuery {
  text: string;
  /** Then `*` and `?` are wildcards, and the whole name must match. */
  pattern?: boolean;
  /** Only what is below this path is found. */
  path: TreePath;
  after?: number;
  limit?: number;
}

/** Names are indexed once nothing has been stored for this long. */
const QUIET_MS = 3 * SECOND;
const RETRY_MS = 10 * MINUTE;
/** Left to grow to its usual size, the write-ahead log takes one long pause to empty. */
const STEPS_PER_CHECKPOINT = 32;

interface Needs extends Pick<Runtime, "now" | "stopped"> {
  catalog: Pick<Catalog, "names" | "tree" | "emptyLog">;
  jobs: Jobs;
}

/** Finds entries by a part of their name, and keeps the index for that filled. */
export class Search {
  readonly #job: Job;
  #quietFrom = 0;

  constructor(private readonly needs: Needs) {
    this.#job = needs.jobs.add({
      name: "Indexing names for searches",
      firstRun: () => this.#quietFrom = needs.now() + QUIET_MS,
      run: () =>
        needs.now() < this.#quietFrom
          ? Promise.resolve(this.#quietFrom)
          : this.fill().then(() => Infinity),
      retryMs: RETRY_MS,
    });
  }

  /** In the order in which the names were first backed up, deleted ones included. */
  async find(query: SearchQuery): Promise<FoundPage> {
    const { text, pattern, path, limit = PAGE_ENTRIES } = query;
    let after = query.after ?? 0;
    requireNamePart(text);
    const { catalog, stopped } = this.needs;
    const folded = fold(text);
    const pieces = pattern ? folded.split(/[*?]/) : [folded];
    const longest = pieces.reduce((a, b) => b.length > a.length ? b : a);
    const matches = (name: string): boolean =>
      pattern ? matchesPattern(name, folded) : name.includes(folded);
    const entries: Found[] = [];
    for (const candidates of catalog.names.candidates(longest, path, after)) {
      // No waiting in here, or a pruned entry's id could pass to another prefix meanwhile.
      for (const { id, name } of candidates) {
        if (!matches(fold(name))) continue;
        if (entries.length === limit) return { entries, next: after };
        entries.push(catalog.tree.describe(id));
        after = id;
      }
      await yieldIfDue();
      stopped.throwIfAborted();
    }
    return { entries };
  }

  /** Call it while a backup is arriving, and when names have come or gone. */
  fillWhenQuiet(): void {
    this.#job.runBy(this.#quietFrom = this.needs.now() + QUIET_MS);
  }

  /** Indexes new names until none is left or the store gets busy. */
  async fill(): Promise<void> {
    const { catalog, stopped } = this.needs;
    const quietFrom = this.#quietFrom;
    if (catalog.names.isComplete()) return;
    for (let step = 1; !catalog.names.isComplete(); step++) {
      catalog.names.indexMore();
      if (step % STEPS_PER_CHECKPOINT === 0) catalog.emptyLog();
      await yieldIfDue();
      if (stopped.aborted || this.#quietFrom !== quietFrom) return;
    }
    catalog.emptyLog();
  }
}
