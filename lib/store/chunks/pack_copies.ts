/**
 * Every copy of each cold pack. A pack is written to the local `cold/`, and that is its home until
 * a cold store has it. Reads go to the home. If that is lost or beyond its parity, the mirrors' copies
 * give the pack back, block by block if need be. This never writes to a mirror: it marks a copy as
 * doubted, and the replicator sends that again.
 */
import { Buffer } from "node:buffer";
import { LRUCache } from "lru-cache";
import { freeNow } from "../../core/buffers.ts";
import { causeOf, hasCode, LarderError } from "../../core/errors.ts";
import { MINUTE } from "../../core/limits.ts";
import { Locks, TaskQueue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { unreadableObject } from "../backends/backend.ts";
import type { Mirror } from "../backends/mirror.ts";
import { type MirrorContents, readRemains, type Remains } from "../backends/mirror_contents.ts";
import type { Inspection, RepairingBackend } from "../backends/with_parity.ts";
import { Emitter, type Repairs } from "../base/coordination.ts";
import type { MergedPack } from "../formats/pack_merge.ts";

/** Healed packs that the local disk could not take are read from memory. */
const MAX_UNWRITTEN = 2;
/** Each try reads every copy whole, so reads do not ask again this soon. */
const HOPELESS = { max: 1000, ttl: MINUTE };

/** The local disk has no `mirror`. */
interface Copy extends Remains {
  mirror?: Mirror;
  contents?: MirrorContents;
}

export class PackCopies implements RepairingBackend {
  readonly coldStore?: Mirror;
  /** A mirror's copy has been doubted, or a pack has come back to the local disk. */
  readonly healed = new Emitter();
  #localSizes = new Map<string, number>();
  readonly #unwritten = new LRUCache<string, Uint8Array>({ max: MAX_UNWRITTEN });
  readonly #hopeless = new LRUCache<string, true>(HOPELESS);
  readonly #locks = new Locks();
  /** Each holds several packs in memory. */
  readonly #healings = new TaskQueue();

  /** `mirrors` includes the cold store. */
  constructor(
    private readonly local: RepairingBackend,
    readonly mirrors: Mirror[],
    private readonly repairs: Repairs,
  ) {
    this.coldStore = mirrors.find(({ place }) => place.isColdStore);
    for (const { changed } of mirrors) changed.listen(() => this.#hopeless.clear());
  }

  /** Only the local ones. */
  async list(): Promise<Map<string, number>> {
    return new Map(this.#localSizes = await this.local.list());
  }

  isLocal(name: string): boolean {
    return this.#localSizes.has(name);
  }

  /** False only if it is known to be neither on the local disk nor in the cold store. */
  mayBeHome(name: string): boolean {
    return this.isLocal(name) ||
      (this.coldStore ? this.coldStore.contents?.sizes.has(name) ?? true : false);
  }

  async put(name: string, bytes: Uint8Array): Promise<void> {
    await this.local.put(name, bytes);
    this.#localSizes.set(name, bytes.length);
    this.#unwritten.delete(name);
  }

  /** Only the local copy. The others go when their replicator finds them unlisted. */
  async remove(name: string): Promise<void> {
    using _lock = await this.#locks.take([name]);
    this.#unwritten.delete(name);
    if (!this.#localSizes.delete(name) && this.mirrors.length > 0) return;
    await this.local.remove(name);
  }

  async get(name: string, offset: number, length: number): Promise<Uint8Array> {
    const held = this.#unwritten.get(name);
    if (held) return new Uint8Array(held.subarray(offset, offset + length));
    if (this.isLocal(name) || this.mirrors.length === 0) {
      try {
        return await this.local.get(name, offset, length);
      } catch (error) {
        // It may have left for the cold store meanwhile.
        if (this.isLocal(name) || !this.coldStore) throw error;
      }
    }
    let failure: unknown;
    for (const mirror of this.#inOrder()) {
      try {
        const bytes = await mirror.read(async ({ reader, sizes }) =>
          sizes.has(name) ? await reader.get(name, offset, length) : undefined
        );
        if (bytes) return bytes;
      } catch (error) {
        if (mirror === this.coldStore) failure = forReaders(error);
        if (mirror === this.coldStore && hasCode(error, "damaged")) break;
      }
    }
    throw failure ?? unreadableObject(name);
  }

  /** The cold store, then those that cost nothing to read. */
  #inOrder(): Mirror[] {
    const rank = ({ place }: Mirror): number =>
      place.isColdStore ? 0 : place.kind === "directory" ? 1 : 2;
    return this.mirrors.toSorted((a, b) => rank(a) - rank(b));
  }

  forget(name: string): void {
    for (const { contents } of this.mirrors) contents?.reader.forget?.(name);
  }

  unprotected(): string[] {
    const remote = this.coldStore?.contents?.backend.unprotected() ?? [];
    return [...this.local.unprotected(), ...remote.filter((name) => !this.isLocal(name))];
  }

  mayRepair(name: string): boolean {
    const home = this.isLocal(name) ? this.local : this.coldStore?.contents?.backend ?? this.local;
    return home.mayRepair(name) || (this.#hasOthers(name) && !this.#hopeless.has(name));
  }

  #hasOthers(name: string): boolean {
    return this.mirrors.length > (this.coldStore && !this.isLocal(name) ? 1 : 0);
  }

  /** What the home's parity cannot vouch for is healed first. */
  async inspect(name: string): Promise<Inspection> {
    if (this.mirrors.length === 0) return await this.local.inspect(name);
    using _lock = await this.#locks.take([name]);
    if (!this.#unwritten.has(name)) {
      const found = await this.#inspectHome(name);
      if (found.state === "whole" || !this.#hasOthers(name)) return found;
      found[Symbol.dispose]();
      await this.#heal(name);
    }
    const held = this.#unwritten.get(name);
    return held ? withoutParity("whole", held.length) : await this.#inspectHome(name);
  }

  async #inspectHome(name: string): Promise<Inspection> {
    const { coldStore, local } = this;
    if (this.isLocal(name) || !coldStore) return await local.inspect(name);
    try {
      const contents = await coldStore.read((contents) => Promise.resolve(contents));
      // A repair writes, and another server's objects would look damaged.
      await coldStore.confirm(contents);
      if (!contents.sizes.has(name)) return withoutParity("damaged", 0);
      const found = await coldStore.read(({ reader }) => reader.inspect(name));
      if (found.state === "whole") contents.sizes.set(name, found.size);
      return found;
    } catch (error) {
      throw forReaders(error);
    }
  }

  /** Compares the copies by their content, whatever their parity says. Gives whether one is whole. */
  async heal(name: string): Promise<boolean> {
    using _lock = await this.#locks.take([name]);
    const healed = await this.#heal(name);
    if (healed?.bytes !== this.#unwritten.peek(name)) freeNow(healed?.bytes);
    return healed?.isWhole ?? false;
  }

  /** For a mirror: the pack, proven by its parity, or if `isSuspect` by its content. */
  async wholeBytes(name: string, isSuspect: boolean): Promise<Uint8Array | undefined> {
    using _lock = await this.#locks.take([name]);
    if (!isSuspect && this.isLocal(name)) {
      const { bytes, state } = await readRemains(this.local, name);
      if (state === "whole") return bytes;
      freeNow(bytes);
    }
    const healed = await this.#heal(name);
    if (!healed?.isWhole) return undefined;
    return healed.bytes === this.#unwritten.peek(name)
      ? new Uint8Array(healed.bytes)
      : healed.bytes;
  }

  /** Brings a pack to the local disk that was never lost from it, as a rebuild does. */
  async fetch(name: string): Promise<boolean> {
    using _lock = await this.#locks.take([name]);
    const fetched = await this.#healings.run(() => this.#merge(name, []));
    if (fetched) await this.put(name, fetched.bytes);
    freeNow(fetched?.bytes);
    return fetched?.isWhole ?? false;
  }

  #heal(name: string): Promise<MergedPack | undefined> {
    return this.#healings.run(async () => {
      const copies: Copy[] = [];
      const merged = await this.#merge(name, copies);
      if (!merged?.isWhole) this.#hopeless.set(name, true);
      const isRight = ({ bytes }: Copy): boolean =>
        !!merged && Buffer.compare(bytes, merged.bytes) === 0;
      const wrong = copies.filter((copy) => !isRight(copy));
      const home = copies.find(({ mirror }) => !mirror || mirror === this.coldStore);
      for (const { contents } of merged?.isWhole ? wrong : []) contents?.doubted.add(name);
      const needsHome = merged && (home ? wrong.includes(home) : !this.mayBeHome(name));
      if (needsHome) await this.#bringHome(name, merged, copies.filter((copy) => copy !== home));
      if (needsHome || (merged?.isWhole && wrong.length > 0)) this.healed.emit();
      for (const { bytes } of copies) if (bytes !== merged?.bytes) freeNow(bytes);
      return merged;
    });
  }

  /** Reads one copy after another into `copies`, until they make a whole pack. */
  async #merge(name: string, copies: Copy[]): Promise<MergedPack | undefined> {
    // Loading the ZIP library would slow every start.
    const { mergeCopies } = await import("../formats/pack_merge.ts");
    let merged: MergedPack | undefined;
    for (const mirror of [undefined, ...this.#inOrder()]) {
      const copy = await this.#readCopy(name, mirror);
      if (!copy) continue;
      copies.push(copy);
      // Outside the blocks, only parity shows damage.
      const soundFirst = copies.toSorted((a, b) =>
        Number(a.state === "damaged") - Number(b.state === "damaged")
      );
      merged = await mergeCopies(name, soundFirst.map(({ bytes }) => bytes));
      if (merged?.isWhole && copy.state !== "damaged") break;
    }
    return merged;
  }

  /** Nothing if that place lacks it, or is a mirror that cannot be used now. */
  async #readCopy(name: string, mirror?: Mirror): Promise<Copy | undefined> {
    if (!mirror) return this.isLocal(name) ? await readRemains(this.local, name) : undefined;
    try {
      const copy = await mirror.read(async (contents) =>
        contents.sizes.has(name)
          ? { ...await readRemains(contents.backend, name), mirror, contents }
          : undefined
      );
      if (copy && copy.state !== "whole") await mirror.confirm(copy.contents);
      return copy;
    } catch (error) {
      if (error instanceof LarderError) return undefined;
      throw error;
    }
  }

  async #bringHome(name: string, { bytes, isWhole }: MergedPack, sources: Copy[]): Promise<void> {
    const from = sources.flatMap(({ mirror }) => mirror ? quoted(mirror.place.url) : []).join(
      " and ",
    );
    const line = `Repaired ${isWhole ? "" : "a part of "}the cold pack ${name} from ${from}`;
    try {
      await this.put(name, bytes);
      this.repairs.report(`${line}.`);
    } catch (error) {
      if (!this.#unwritten.has(name)) {
        this.repairs.report(`${line}, but only in memory: ${causeOf(error)}`);
      }
      this.#unwritten.set(name, bytes);
    }
    this.forget(name);
  }
}

function withoutParity(state: Inspection["state"], size: number): Inspection {
  return { state, size, protect: () => Promise.resolve(), [Symbol.dispose]() {} };
}

/** Whoever wants a file should wait and try again, whatever is wrong with the bucket. */
function forReaders(error: unknown): unknown {
  if (!(error instanceof LarderError) || ["unavailable", "damaged"].includes(error.code)) {
    return error;
  }
  return new LarderError("cold-store", error.message, error.hint);
}
