import { LRUCache } from "lru-cache";
import { inBatches } from "../../core/batch.ts";
import { BatchBuffer } from "../../core/buffers.ts";
import { sizeOfAll } from "../../core/chunks.ts";
import { MAX_BATCH_BYTES } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { pause, type TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import { numbersOf } from "../catalog/chunks.ts";
import type { ChunkStore } from "../chunks/chunk_store.ts";

/** Files that wait their turn. One beyond this stays cold, which costs only speed. */
const MAX_WAITING = 1000;

interface Needs extends Pick<Runtime, "now" | "stopped"> {
  catalog: Pick<Catalog, "chunks" | "hot" | "tryWrite">;
  chunks: Pick<ChunkStore, "put" | "readGood" | "heldVersions">;
  space: Pick<Space, "room" | "reserveBytes" | "writeIfRoom">;
  jobs: Jobs;
  coldAfter: number;
  onRewarmed(path: TreePath): void;
}

/** Keeps downloaded files hot, and copies cold ones back to the hot tier in the background. */
export class Rewarmer {
  readonly #queue: TaskQueue;
  readonly #waiting = new Set<number>();
  /** When each recently used version was last dealt with. */
  readonly #done = new LRUCache<number, number>({ max: MAX_WAITING });

  constructor(private readonly needs: Needs) {
    this.#queue = needs.jobs.queue();
  }

  /** Cheap enough to call for every chunk that is served. */
  recordUse(entry: Entry): void {
    const { chunks, coldAfter, jobs, now } = this.needs;
    const { version } = entry;
    if (this.#waiting.has(version) || this.#waiting.size === MAX_WAITING) return;
    if (Math.abs(now() - (this.#done.get(version) ?? -Infinity)) < coldAfter / 10) return;
    this.#waiting.add(version);
    jobs.inBackground(this.#queue, `Rewarming ${quoted(entry.path)}`, async () => {
      using _hold = chunks.heldVersions.take(version);
      try {
        // The answer's first bytes leave before any of this starts.
        await pause(0);
        await this.#rewarm(entry);
      } finally {
        this.#waiting.delete(version);
        this.#done.set(version, now());
      }
    });
  }

  /** Waits for the files that are queued now. */
  idle(): Promise<void> {
    return this.#queue.run(() => {});
  }

  async #rewarm({ path, version, size, tier }: Entry): Promise<void> {
    const { catalog, chunks, now, onRewarmed, space, stopped } = this.needs;
    // A cache must not take the room that the next backups need.
    const hasRoom = space.room() > 2 * size + space.reserveBytes();
    using buffer = new BatchBuffer();
    let hasCopied = false;
    for (const batch of inBatches(catalog.chunks.ofVersion(version), MAX_BATCH_BYTES)) {
      if (stopped.aborted) break;
      const hot = catalog.hot.locate(numbersOf(batch));
      const distinct = [...new Map(batch.map((chunk) => [chunk.n, chunk])).values()];
      const cold = distinct.filter(({ n }) => hot.get(n)?.damaged !== 0);
      catalog.tryWrite(() => catalog.hot.touch([...hot.keys()], now()));
      const read = hasRoom ? await chunks.readGood(cold, buffer.bytes) : [];
      if (read.length > 0) await space.writeIfRoom(sizeOfAll(read), () => chunks.put(read));
      hasCopied ||= read.length > 0;
      await yieldIfDue();
    }
    if (hasCopied && tier === "cold") onRewarmed(path);
  }
}
