/** Sends one mirror the packs that it lacks, each proven whole first and read back afterwards. */
import { freeNow } from "../../../core/buffers.ts";
import { hasCode, LarderError } from "../../../core/errors.ts";
import { quoted } from "../../../core/text.ts";
import type { Mirror } from "../../backends/mirror.ts";
import type { MirrorContents } from "../../backends/mirror_contents.ts";
import type { Runtime } from "../../base/jobs.ts";
import type { Catalog } from "../../catalog/catalog.ts";
import type { Pack } from "../../catalog/packs.ts";
import type { ChunkStore } from "../../chunks/chunk_store.ts";
import type { PackCopies } from "../../chunks/pack_copies.ts";

export interface SenderNeeds extends Pick<Runtime, "repairs" | "stopped"> {
  catalog: Catalog;
  chunks: ChunkStore;
  packCopies: PackCopies;
  /** Lets local copies go that the cold store and the mirrors have by now. */
  afterSending(): Promise<void>;
}

export type SendOutcome = "had all" | "sent" | "one has gone" | "one is damaged";

export class PackSender {
  /** Packs that it should have had already. */
  readonly #lost: Set<string>;
  /** Packs that have no whole copy to send. Housekeeping rewrites what is good in them. */
  readonly #unsendable = new Set<string>();
  /** Why the cold store could not give a pack in this round. */
  #outOfReach?: LarderError;

  constructor(
    private readonly needs: SenderNeeds,
    private readonly mirror: Mirror,
    private readonly contents: MirrorContents,
  ) {
    const newest = contents.state?.newestPack ?? "";
    this.#lost = new Set(this.lacking().map(({ name }) => name).filter((name) => name <= newest));
  }

  get hasLostAny(): boolean {
    return this.#lost.size > 0;
  }

  lacking(): Pack[] {
    return this.needs.catalog.packs.worthCopying().filter((pack) => !this.contents.has(pack));
  }

  /** One that cannot be had does not hold up the others. */
  async sendAll(packs: Pack[]): Promise<SendOutcome> {
    const { afterSending, catalog, packCopies, stopped } = this.needs;
    const { contents, mirror: { place } } = this;
    // A crash may have come before its parity, or before it was read back.
    const unprotected = new Set(contents.backend.unprotected());
    const isUnsure = (name: string): boolean =>
      unprotected.has(name) || (place.isColdStore === true && !contents.confirmed.has(name));
    const due = packs.filter((pack) =>
      !contents.has(pack) || (packCopies.isLocal(pack.name) && isUnsure(pack.name))
    );
    const failed: Pack[] = [];
    this.#outOfReach = undefined;
    for (const pack of due) {
      stopped.throwIfAborted();
      const bytes = await this.#wholeBytes(pack);
      if (!bytes) failed.push(pack);
      else await this.#send(pack, bytes, !unprotected.has(pack.name)).finally(() => freeNow(bytes));
      await afterSending();
    }
    await afterSending();
    if (this.#outOfReach) throw this.#outOfReach;
    if (failed.length === 0) return due.length > 0 ? "sent" : "had all";
    const left = new Set(catalog.packs.worthCopying().map(({ name }) => name));
    return failed.some(({ name }) => left.has(name)) ? "one is damaged" : "one has gone";
  }

  async #wholeBytes({ name, size }: Pack): Promise<Uint8Array | undefined> {
    const { catalog, chunks, packCopies } = this.needs;
    const listed = catalog.packs.named(name);
    if (!listed || (listed.needsRewrite && this.#unsendable.has(name))) return undefined;
    if (this.#outOfReach && !packCopies.isLocal(name)) return undefined;
    const bytes = await packCopies.wholeBytes(name, listed.needsRewrite === 1);
    if (bytes?.length === size) return bytes;
    try {
      await chunks.cold.check(name);
      chunks.cleanupNeeded.emit();
      this.#unsendable.add(name);
    } catch (error) {
      if (!hasCode(error, "unavailable", "cold-store") || this.mirror.place.isColdStore) {
        throw error;
      }
      const message = `The mirror ${
        quoted(this.mirror.place.url)
      } waits for the cold store. ${error.message}`;
      this.#outOfReach = new LarderError("mirror", message, error.hint);
    }
  }

  async #send(pack: Pack, bytes: Uint8Array, isProtected: boolean): Promise<void> {
    const { contents, mirror } = this;
    const { name } = pack;
    const isThere = contents.has(pack) && await mirror.holds(contents, name, bytes);
    if (contents.has(pack) && !isThere) {
      contents.doubted.add(name);
      this.#lost.add(name);
    }
    if (!isThere || !isProtected) await mirror.send(contents, name, bytes);
    if (mirror.place.isColdStore) contents.confirmed.add(name);
    if (this.#lost.delete(name)) {
      this.needs.repairs.report(
        `Sent the damaged or missing ${name} to ${quoted(mirror.place.url)} again.`,
      );
    }
  }
}
