/** What one mirror has and the server needs no more: packs, and earlier generations of the journal. */
import type { Mirror } from "../../backends/mirror.ts";
import type { MirrorContents } from "../../backends/mirror_contents.ts";
import { generationName, isPackName } from "../../formats/file_names.ts";
import { type ProofNeeds, RemovalProof } from "../removal_proof.ts";
import type { GraceClock } from "./grace.ts";
import { indexOn } from "./pack_indexes.ts";

export interface DroppedNeeds extends ProofNeeds {
  graceClock: GraceClock;
  graceMs: number;
}

export class Dropped {
  /** When each was found to be dropped, by the clock of the grace. */
  readonly since: Map<string, number>;
  /** Packs that hold the only copy here of something that is needed. They wait for news. */
  readonly #kept = new Set<string>();

  constructor(
    private readonly needs: DroppedNeeds,
    private readonly mirror: Mirror,
    private readonly contents: MirrorContents,
  ) {
    const now = needs.graceClock.read();
    const stored = Object.entries(contents.state?.dropped ?? {});
    this.since = new Map(stored.map(([name, time]) => [name, Math.min(time, now)]));
  }

  /** The packs here that the catalog does not list. */
  unlisted(): string[] {
    const listed = this.needs.catalog.packs.sizes("cold");
    return this.contents.packNames().filter((name) => !listed.has(name));
  }

  /** How many packs up to this one are here and have not been dropped. */
  othersUpTo(newest: string): number {
    return this.contents.packNames().filter((name) => name <= newest && !this.since.has(name))
      .length;
  }

  /** Starts their grace, now or `at`. Call it only once the mirror is whole without them. */
  note(packs: string[], { hasNews, at }: { hasNews: boolean; at?: number }): void {
    const { contents, needs, since } = this;
    const older = contents.pieces().filter(({ generation }) => generation < contents.generation);
    const names = new Set([...older.map(({ generation }) => generationName(generation)), ...packs]);
    for (const name of since.keys()) if (!names.has(name)) since.delete(name);
    const fresh = [...names].filter((name) => !since.has(name));
    const now = needs.graceClock.read({ save: fresh.length > 0 });
    for (const name of fresh) since.set(name, at ?? now);
    if (hasNews) this.#kept.clear();
  }

  /** The time until the next one may go. */
  get waitMs(): number {
    const waiting = this.since.entries().filter(([name]) => !this.#kept.has(name));
    const first = waiting.reduce((least, [, time]) => Math.min(least, time), Infinity);
    return first + this.#graceMs - this.needs.graceClock.read();
  }

  get #graceMs(): number {
    return this.mirror.place.isColdStore ? 0 : this.needs.graceMs;
  }

  /** The journal first, since it would name bytes that are gone. */
  async removeExpired({ ignoreGrace = false } = {}): Promise<void> {
    const expiredBy = ignoreGrace ? Infinity : this.needs.graceClock.read() - this.#graceMs;
    const names = [...this.since].filter(([name, time]) =>
      time <= expiredBy && !this.#kept.has(name)
    );
    const { packs = [], generations = [] } = Object.groupBy(
      names.map(([name]) => name),
      (name) => isPackName(name, "cold") ? "packs" : "generations",
    );
    for (const name of generations) await this.#removeGeneration(name);
    using proof = new RemovalProof(this.needs);
    for (const name of packs) {
      if (!this.contents.sizes.has(name) || await this.#mayGo(name, proof)) {
        await this.mirror.remove(this.contents, name);
        this.since.delete(name);
      } else this.#kept.add(name);
    }
  }

  /** From its start, so that no part of it passes for a whole one. */
  async #removeGeneration(name: string): Promise<void> {
    const { contents, mirror } = this;
    const pieces = contents.pieces()
      .filter(({ generation }) =>
        generationName(generation) === name && generation < contents.generation
      );
    for (const piece of pieces.sort((a, b) => a.start - b.start)) {
      await mirror.remove(contents, piece.name);
    }
    this.since.delete(name);
  }

  async #mayGo(name: string, proof: RemovalProof): Promise<boolean> {
    const { catalog } = this.needs;
    const found = await indexOn(this.mirror, name);
    const has = (other: string): boolean => {
      const pack = catalog.packs.named(other);
      return pack !== undefined && this.contents.has(pack);
    };
    const ids = found?.index.blocks.flatMap(({ chunks }) => chunks.map(([id]) => id));
    // With its index gone, it may hold any chunk that is lost.
    const isProven = ids ? await proof.allowsOnMirror(ids, has) : catalog.chunks.lostCount() === 0;
    return isProven && !catalog.packs.named(name);
  }
}
