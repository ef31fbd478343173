/** Reads the journal out of mirrors, as it is or as it was at a moment. */
import { freeNow } from "../../core/buffers.ts";
import { LarderError } from "../../core/errors.ts";
import { yieldIfDue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/times.ts";
import { type MirrorContents, type MirrorPlace, readRemains } from "../backends/mirror_contents.ts";
import { TimeLabels } from "../base/time_labels.ts";
import type { JournalPiece } from "../formats/file_names.ts";
import { type JournalRecord, scanBytes } from "../formats/journal_records.ts";
import type { MirrorJournal, Purpose } from "./decision.ts";

export interface FoundMirror {
  place: MirrorPlace;
  contents: MirrorContents;
}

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

type FoundPiece = JournalPiece & FoundMirror;

/** The mirrors share one past, so any of them can give a part that another has lost. */
export class MirroredJournal {
  readonly #pieces: FoundPiece[];

  /** The first mirror says which generation is the newest. */
  constructor(private readonly mirrors: FoundMirror[], private readonly purpose: Purpose) {
    this.#pieces = mirrors.flatMap((mirror) =>
      mirror.contents.pieces().map((piece) => ({ ...piece, ...mirror }))
    );
  }

  get generation(): number {
    return this.mirrors[0].contents.generation;
  }

  get state(): MirrorJournal {
    const end = this.#unbrokenLength(this.generation);
    if (end === 0) return this.mirrors[0].contents.sizes.size === 0 ? "empty" : "no journal";
    return end < this.#length(this.generation) ? "journal with a hole" : "whole journal";
  }

  #length(generation: number): number {
    return Math.max(...this.mirrors.map(({ contents }) => contents.lengthOf(generation)));
  }

  #unbrokenLength(generation: number): number {
    for (let end = 0;;) {
      const [next] = this.#piecesAt(generation, end);
      if (!next) return end;
      end = next.end;
    }
  }

  /** Those that hold the record at an offset, the one that reaches furthest first. */
  #piecesAt(generation: number, offset: number): FoundPiece[] {
    return this.#pieces
      .filter((piece) =>
        piece.generation === generation && !piece.isTorn && piece.start <= offset &&
        offset < piece.end
      )
      .sort((a, b) => b.end - a.end);
  }

  get #urls(): string {
    return this.mirrors.map(({ place }) => quoted(place.url)).join(" and ");
  }

  holeError(generation = this.generation): LarderError {
    return new LarderError(
      "damaged",
      `The journal in ${this.#urls} lacks the piece that starts at byte ${
        this.#unbrokenLength(generation)
      }, or has only a part of it.`,
      "Put that object back, or add another --mirror. Failing that, add --salvage: it gives up for " +
        "good all that was backed up from there on.",
    );
  }

  /**
   * The generation that comes closest to a moment. That may be an older one, if the server has gone
   * back before. Only the newest knows what the clock and the tokens did since.
   */
  async choose(at: number): Promise<JournalChoice> {
    const tokens = new Map<string, string>();
    let [labels, stamp] = [new TimeLabels(), 0];
    for await (const record of this.#records(this.generation)) {
      if (record.type === "clock") labels = new TimeLabels(record.spans);
      if (record.type === "token") tokens.set(record.name, record.id);
      if (record.type === "revoke") tokens.delete(record.name);
      stamp = Math.max(stamp, record.time);
    }
    const until = labels.stampAt(at);
    const kept = this.mirrors.flatMap(({ contents }) =>
      contents.pieces().map(({ generation }) => generation).filter((each) =>
        each <= contents.generation
      )
    );
    let best = { generation: 0, reached: 0 };
    let earliest = stamp;
    for (const generation of [...new Set(kept)].sort((a, b) => b - a)) {
      let reached = 0;
      // The first line of a journal that was written anew is as late as all that it repeats.
      for await (const { time } of this.#records(generation, { skipsDamage: true })) {
        if (time > 0) earliest = Math.min(earliest, Math.max(reached, time));
        if (time > until) break;
        reached = Math.max(reached, time);
      }
      if (reached > best.reached) best = { generation, reached };
    }
    const { generation } = best;
    if (generation === 0) {
      const hint = `The earliest moment that it keeps is ${
        labels.iso(earliest)
      }. Nothing was changed.`;
      throw new LarderError("not-found", `${this.#urls} does not go back to ${isoTime(at)}.`, hint);
    }
    const hasHole = this.#unbrokenLength(generation) < this.#length(generation);
    if (hasHole && this.purpose !== "salvage") throw this.holeError(generation);
    return { generation, until, tokens: { ids: [...tokens.values()], stamp } };
  }

  async *#records(generation: number, options = {}): AsyncGenerator<JournalRecord, void> {
    for await (const bytes of this.bytesOf({ generation, until: Infinity }, options)) {
      for (const { record } of scanBytes(bytes)) {
        if (record) yield record;
        await yieldIfDue();
      }
    }
  }

  /** Each is valid only until the next one is asked for. */
  async *bytesOf(
    { generation, until }: JournalChoice,
    { skipsDamage = this.purpose === "salvage" } = {},
  ): AsyncGenerator<Uint8Array> {
    for (let offset = 0, pieces; (pieces = this.#piecesAt(generation, offset)).length > 0;) {
      const bytes = await this.#readFrom(offset, pieces, skipsDamage);
      offset += bytes.length;
      const later = until === Infinity
        ? undefined
        : scanBytes(bytes).find(({ record }) => record && record.time > until);
      yield bytes.subarray(0, later?.start);
      freeNow(bytes);
      if (later) return;
    }
  }

  /** Even at its end, damage is no torn record: a piece is sent whole. */
  async #readFrom(offset: number, pieces: FoundPiece[], skipsDamage: boolean): Promise<Uint8Array> {
    let damaged: Uint8Array | undefined;
    for (const { contents, name, start, end } of pieces) {
      const bytes = new Uint8Array(end - offset);
      bytes.set(
        (await readRemains(contents.backend, name)).bytes.subarray(offset - start, end - start),
      );
      const firstBad = scanBytes(bytes).find(({ record }) => !record);
      if (firstBad?.start !== 0) return bytes.subarray(0, firstBad?.start);
      damaged ??= bytes.subarray(0, firstBad.end);
    }
    if (skipsDamage) return damaged!;
    throw new LarderError(
      "damaged",
      `The piece ${pieces[0].name} of the journal in ${this.#urls} is damaged beyond repair.`,
      "Add another --mirror, or else --salvage to go on without the damaged records.",
    );
  }
}
