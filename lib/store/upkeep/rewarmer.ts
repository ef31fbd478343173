import { BatchBuffer } from "../../core/buffers.ts";
import type { Chunk } from "../../core/chunks.ts";
import { causeOf } from "../../core/errors.ts";
import { MAX_BATCH_BYTES } from "../../core/limits.ts";
import type { Entry } from "../../core/protocol.ts";
import { pause, TaskQueue, yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { readGoodCopy } from "../chunks/chunk_store.ts";
import type { StoreParts } from "../recovery/start.ts";
import { announceRewarmed } from "../services/announcer.ts";

/** Files that wait their turn. One beyond this stays cold, which costs only speed. */
const MAX_WAITING = 1000;

/** Keeps downloaded files hot, and copies cold ones back to the hot tier in the background. */
export class Rewarmer {
  readonly #jobs = new TaskQueue();
  readonly #waiting = new Set<number>();
  /** When each recently used version was last dealt with, oldest first. */
  readonly #done = new Map<number, number>();

  constructor(private readonly parts: StoreParts) {}

  /** Cheap enough to call for every chunk that is served. */
  noteUse(entry: Entry): void {
    const { coldAfter, log, now, versionHolds } = this.parts;
    const { version } = entry;
    if (this.#waiting.has(version) || this.#waiting.size === MAX_WAITING) return;
    if (now() - (this.#done.get(version) ?? -Infinity) < coldAfter / 10) return;
    this.#waiting.add(version);
    this.#jobs.run(async () => {
      using _hold = versionHolds.take(version);
      try {
        // The answer's first bytes leave before any of this starts.
        await pause(0);
        await this.#rewarm(entry);
      } catch (error) {
        log(`Could not rewarm ${quoted(entry.path)}: ${causeOf(error)}`);
      }
      this.#waiting.delete(version);
      this.#done.delete(version);
      this.#done.set(version, now());
      if (this.#done.size > MAX_WAITING) this.#done.delete(this.#done.keys().next().value!);
    });
  }

  /** Waits for the files that are queued now. */
  idle(): Promise<void> {
    return this.#jobs.run(() => {});
  }

  async #rewarm({ path, version, size, tier }: Entry): Promise<void> {
    const { chunks, hot, hotIndex, note, now, space, stopped } = this.parts;
    // A cache must not take the room that the next backups need.
    const hasRoom = space.room() > 2 * size + space.reserve();
    using buffer = new BatchBuffer();
    const batch: Chunk[] = [];
    let length = 0;
    const flush = async (): Promise<void> => {
      await space.admit(length, () => hot.append(batch.splice(0), now()));
      length = 0;
      this.parts.onActivity();
    };
    for (let at = 0; at < size && !stopped.aborted; await yieldIfDue()) {
      const part = chunks.partAt(version, at);
      if (!part) break;
      at += part.size;
      if (hotIndex.locate(part.n)?.damaged === 0) {
        note(() => chunks.touch(part.n, now()));
      } else if (hasRoom && !batch.some(({ id }) => id === part.id)) {
        if (length + part.size > MAX_BATCH_BYTES) await flush();
        const bytes = buffer.bytes.subarray(length, length + part.size);
        if (!await readGoodCopy(this.parts, part, bytes)) continue;
        batch.push({ id: part.id, bytes });
        length += part.size;
      }
    }
    if (batch.length === 0) return;
    await flush();
    if (tier === "cold") announceRewarmed(this.parts.events, path);
  }
}
