/** What a token's quota has left during a pass, so that a file that does not fit is never sent. */
import { KiB, MIN_CHUNK_BYTES, OVERHEAD } from "../../core/limits.ts";
import { attributeBytes } from "../../core/metadata.ts";
import type { PassBegun } from "../../core/protocol.ts";
import type { PlanItem } from "./plan.ts";

export const OVER_QUOTA = "it does not fit in what is left of the token's quota";

export class Room {
  #left = Infinity;
  #unfinished = 0;
  /** The least that the server has refused. */
  #refused = Infinity;
  /** Files that were read and found too large: their stamp, and the room that there was. */
  readonly #tooLarge = new Map<string, { stamp?: string; left: number }>();

  /** At the start of a pass. */
  set({ bytes, unfinished }: PassBegun["room"] = { bytes: Infinity, unfinished: 0 }): void {
    [this.#left, this.#unfinished, this.#refused] = [bytes, unfinished, Infinity];
  }

  get isLimited(): boolean {
    return this.#left < Infinity;
  }

  /** With so many new bytes. If this says no, only the server can tell. */
  surelyFits(item: PlanItem, bytes: number): boolean {
    return bytes + overheadOf(item) + KiB <= this.#left;
  }

  /** Those of the new bytes that the server has from an unfinished upload count already. */
  mayFit(item: PlanItem, bytes: number, unsent = 0): boolean {
    const left = Math.max(this.#left, 0);
    return bytes <= left + this.#unfinished && unsent <= left &&
      bytes + overheadOf(item) < this.#refused;
  }

  take(item: PlanItem, bytes: number): void {
    this.#left -= bytes + overheadOf(item);
  }

  refuse(item: PlanItem, bytes: number): void {
    this.#refused = Math.min(this.#refused, bytes + overheadOf(item));
  }

  /** Spares a watching client reading it again at each try. */
  rememberTooLarge({ path, stamp }: PlanItem): void {
    this.#tooLarge.set(path, { stamp, left: this.#left });
  }

  isKnownTooLarge({ path, stamp }: PlanItem): boolean {
    const known = this.#tooLarge.get(path);
    return known !== undefined && known.stamp === stamp && this.#left <= known.left;
  }
}

/** About what the server counts besides content. */
function overheadOf({ path, size = 0, metadata }: PlanItem): number {
  return OVERHEAD.name + 2 * path.length + attributeBytes(metadata ?? {}) +
    OVERHEAD.chunk * Math.ceil(size / MIN_CHUNK_BYTES);
}
