/** Reads all that is in one mirror. What its parity cannot repair is sent again. */
import { freeNow } from "../../../core/buffers.ts";
import { LarderError } from "../../../core/errors.ts";
import { HOUR } from "../../../core/limits.ts";
import { yieldIfDue } from "../../../core/scheduling.ts";
import { quoted } from "../../../core/text.ts";
import { unlessDamaged } from "../../backends/backend.ts";
import type { MirrorContents } from "../../backends/mirror_contents.ts";
import type { Jobs, Runtime } from "../../base/jobs.ts";
import type { Catalog } from "../../catalog/catalog.ts";
import { isPackName } from "../../formats/file_names.ts";
import { scanBytes } from "../../formats/journal_records.ts";
import { decodeNote, MARKER_OBJECT, STATE_OBJECT } from "../../formats/mirror_notes.ts";
import { newPace, SCRUB_EVERY_MS, waitForBudget } from "../pacing.ts";
import type { Replicator } from "./replicator.ts";

interface Needs extends Runtime {
  catalog: Catalog;
  jobs: Jobs;
  coolAll(): Promise<void>;
}

export class MirrorScrubber {
  constructor(private readonly needs: Needs, private readonly replicator: Replicator) {
    const { jobs, now } = needs;
    const { mirror } = replicator;
    jobs.add({
      name: `The scrub of ${mirror.place.url}`,
      firstRun: () => now() + HOUR / 4,
      run: async () => {
        if (!mirror.problem) await this.scrubIfDue();
        return now() + HOUR / 4;
      },
      retryMs: HOUR,
    });
  }

  /** Slowly. Each disk has its own turn, and one that was broken off goes on where it was. */
  async scrubIfDue(): Promise<void> {
    const { catalog: { marks }, log, now, stopped } = this.needs;
    const { contents, place } = this.replicator.mirror;
    const disk = contents?.marker?.disk;
    if (!disk) return;
    const [endedMark, nextMark] = [`scrubbed ${disk}`, `scrubbing ${disk}`];
    if (marks.past(endedMark, now()) === undefined) marks.set(endedMark, now());
    if (now() < (marks.get(endedMark) ?? now()) + SCRUB_EVERY_MS) return;
    const pace = newPace(stopped);
    const beyondRepair = await this.#readAll(marks.get(nextMark) ?? 0, async (name, size) => {
      if (isPackName(name, "cold")) {
        marks.set(nextMark, parseInt(name, 10));
        await waitForBudget(this.needs, `scrubFetched ${place.url}`, place.scrubBytesPerDay, size);
      }
      await pace(size);
    });
    marks.set(nextMark, undefined);
    marks.set(endedMark, now());
    for (const line of beyondRepair) log(line);
  }

  /** At full speed. Gives what could not be repaired, in words. */
  verify(): Promise<string[]> {
    return this.#readAll(0);
  }

  async #readAll(
    firstPack: number,
    before?: (name: string, size: number) => Promise<void>,
  ): Promise<string[]> {
    const { repairs, stopped } = this.needs;
    const { mirror } = this.replicator;
    const url = quoted(mirror.place.url);
    await this.replicator.copy({ relist: true });
    const contents = await mirror.open();
    // The server's own scrub reads the cold store's packs.
    const isLeftOut = (name: string): boolean =>
      isPackName(name, "cold") && (parseInt(name, 10) < firstPack || mirror.place.isColdStore!);
    const damaged: string[] = [];
    // A pack that the server has lost too is named with its files.
    const isHurt = (): boolean =>
      contents.damaged().some((name) =>
        !isPackName(name, "cold") && this.replicator.isNeeded(name)
      );
    for (const [name, size] of [...contents.sizes].sort(([a], [b]) => a < b ? -1 : 1)) {
      stopped.throwIfAborted();
      if (isLeftOut(name)) continue;
      await before?.(name, size);
      if (await this.#isWhole(contents, name)) continue;
      // Another disk would lack it too, and the replicator may have removed it.
      await mirror.confirm(contents);
      if (!contents.sizes.has(name)) continue;
      contents.doubted.add(name);
      damaged.push(name);
      this.replicator.packsChanged();
    }
    if (damaged.length > 0) await this.replicator.copy();
    // The journal may be waiting for bytes that are only hot.
    if (isHurt()) await this.needs.coolAll().then(() => this.replicator.copy());
    if (mirror.contents !== contents) {
      throw new LarderError(
        "mirror",
        `What is in ${url} has changed while it was read.`,
        "Verify again.",
      );
    }
    await contents.key?.protect();
    const { left = [], sent = [] } = Object.groupBy(
      damaged,
      (name) => contents.doubted.has(name) ? "left" : "sent",
    );
    for (const name of sent) repairs.report(`Sent the damaged ${name} to ${url} again.`);
    if (isHurt()) {
      const message = `The journal in ${url} is damaged, and could not be sent again yet.`;
      throw new LarderError("mirror", message, "See `larder status`, and verify again.");
    }
    return left.map((name) =>
      this.replicator.isNeeded(name)
        ? `${name} in ${url} is damaged, and the server has no whole copy of it to send.`
        : `${name} in ${url} is beyond repair. It was kept only for the grace, so no backup needs it.`
    );
  }

  /** Gives parity to what lacks it. */
  async #isWhole({ backend, key, sizes }: MirrorContents, name: string): Promise<boolean> {
    using inspection = await backend.inspect(name);
    if (inspection.state === "damaged" || inspection.size === 0) return false;
    // Parity that was written from the right bytes is proof enough for a pack.
    const isPack = isPackName(name, "cold");
    if (!isPack || inspection.state === "unknown") {
      const bytes = await unlessDamaged(backend.get(name, 0, inspection.size)).catch((error) =>
        error.code === "wrong-key" ? undefined : Promise.reject(error)
      );
      const isGood = bytes !== undefined && await isSound(name, bytes, key !== undefined);
      freeNow(bytes);
      if (!isGood) return false;
    }
    if (sizes.has(name)) sizes.set(name, inspection.size);
    await inspection.protect();
    return true;
  }
}

async function isSound(name: string, bytes: Uint8Array, isSealed: boolean): Promise<boolean> {
  if (name === MARKER_OBJECT || name === STATE_OBJECT) {
    return decodeNote(bytes, isSealed) !== undefined;
  }
  if (isPackName(name, "cold")) {
    const { mergeCopies } = await import("../../formats/pack_merge.ts");
    return (await mergeCopies(name, [bytes]))?.isWhole ?? false;
  }
  for (const { record, isRepaired } of scanBytes(bytes)) {
    if (!record || isRepaired) return false;
    await yieldIfDue();
  }
  return true;
}
