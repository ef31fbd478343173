/** Reads the journal out of a mirror, as it is or as it was at a moment. */
import { freeNow } from "../../core/buffers.ts";
import { LarderError } from "../../core/errors.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import { type MirrorContents, type MirrorPlace, readRemains } from "../backends/mirror_contents.ts";
import { TimeLabels } from "../base/time_labels.ts";
import { chainOf, endOf, type JournalPiece } from "../formats/file_names.ts";
import { type JournalExtent, type JournalRecord, scanBytes } from "../formats/journal_records.ts";
import type { MirrorJournal, Purpose } from "./decision.ts";

/** The tokens that were not revoked at a stamp. */
export interface LiveTokens {
  ids: string[];
  stamp: number;
}

/** The part of one generation to start from. */
export interface JournalChoice {
  generation: number;
  /** The last stamp that belongs to it. */
  until: number;
  /** What the later records say. */
  tokens?: LiveTokens;
}

export class JournalOnMirror {
  constructor(
    readonly place: MirrorPlace,
    readonly contents: MirrorContents,
    private readonly purpose: Purpose,
  ) {}

  /** Gives a piece that is cut short its length back, if its parity can. */
  async repairTorn(): Promise<void> {
    const { backend, sizes } = this.contents;
    for (
      const { name } of this.contents.pieces().filter(({ isTorn, name }) =>
        isTorn && backend.mayRepair(name)
      )
    ) {
      using inspection = await backend.inspect(name);
      if (inspection.state === "whole") sizes.set(name, inspection.size);
    }
  }

  get extent(): JournalExtent {
    const { generation } = this.contents;
    return { generation, size: endOf(this.#chain(generation)) };
  }

  get state(): MirrorJournal {
    const { generation, size } = this.extent;
    if (size === 0) return this.contents.sizes.size === 0 ? "empty" : "no journal";
    return this.#hasHole(generation) ? "journal with a hole" : "whole journal";
  }

  #chain(generation: number): JournalPiece[] {
    return chainOf(this.contents.pieces(), generation);
  }

  #hasHole(generation: number): boolean {
    const size = endOf(this.#chain(generation));
    return this.contents.pieces().some((piece) =>
      piece.generation === generation && piece.end > size
    );
  }

  holeError(generation = this.contents.generation): LarderError {
    return new LarderError(
      "damaged",
      `The journal in ${quoted(this.place.url)} lacks the piece that starts at byte ${
        endOf(this.#chain(generation))
      }, or has only a part of it.`,
      "Put that object back, or rebuild from another mirror. If its upload was broken off there is " +
        "none, so add --salvage: it gives up for good all that was backed up from there on.",
    );
  }

  /** The newest generation that began by a moment. Only the newest one knows what the clock did since. */
  async choose(at: number): Promise<JournalChoice> {
    const newest = this.contents.generation;
    const tokens = new Map<string, string>();
    let [labels, stamp] = [new TimeLabels(), 0];
    for await (const record of this.#records(newest)) {
      if (record.type === "clock") labels = new TimeLabels(record.spans);
      if (record.type === "token") tokens.set(record.name, record.id);
      if (record.type === "revoke") tokens.delete(record.name);
      stamp = Math.max(stamp, record.time);
    }
    const until = labels.stampAt(at);
    const kept = new Set(
      this.contents.pieces().map(({ generation }) => generation).filter((each) => each <= newest),
    );
    let earliest = stamp;
    for (const generation of [...kept].sort((a, b) => b - a)) {
      const { value: header } = await this.#records(generation).next();
      if (header?.type !== "journal") continue;
      earliest = header.time;
      if (header.time > until) continue;
      if (this.#hasHole(generation) && this.purpose !== "salvage") throw this.holeError(generation);
      return { generation, until, tokens: { ids: [...tokens.values()], stamp } };
    }
    throw new LarderError(
      "not-found",
      `${quoted(this.place.url)} does not go back to ${isoTime(at)}.`,
      `The earliest moment that it keeps is ${labels.iso(earliest)}. Nothing was changed.`,
    );
  }

  async *#records(generation: number): AsyncGenerator<JournalRecord, void> {
    for (const piece of this.#chain(generation)) {
      for (const { record } of scanBytes(await this.#read(piece))) {
        if (record) yield record;
        await yieldIfDue();
      }
    }
  }

  /** Each is valid only until the next one is asked for. */
  async *bytesOf({ generation, until }: JournalChoice): AsyncGenerator<Uint8Array> {
    for (const piece of this.#chain(generation)) {
      const bytes = await this.#read(piece);
      const later = until === Infinity
        ? undefined
        : scanBytes(bytes).find(({ record }) => record && record.time > until);
      yield bytes.subarray(0, later?.start);
      freeNow(bytes);
      if (later) return;
    }
  }

  /** Damage passes only in a salvage. Even at its end it is no torn record: a piece is sent whole. */
  async #read({ name, start, end }: JournalPiece): Promise<Uint8Array> {
    const { bytes } = await readRemains(this.contents.backend, name);
    const isWhole = bytes.length === end - start && scanBytes(bytes).every(({ record }) => record);
    if (isWhole) return bytes;
    if (this.purpose === "salvage") {
      const padded = new Uint8Array(end - start);
      padded.set(bytes.subarray(0, padded.length));
      return padded;
    }
    throw new LarderError(
      "damaged",
      `The piece ${name} of the journal in ${quoted(this.place.url)} is damaged beyond repair.`,
      "Rebuild from another mirror, or add --salvage to go on without the damaged records.",
    );
  }
}
