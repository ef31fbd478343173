/** What is in a mirror's place: one disk or prefix, as it was listed and has been changed since. */
import { freeNow } from "../../core/buffers.ts";
import { hasCode } from "../../core/errors.ts";
import { MiB } from "../../core/limits.ts";
import type { Repairs } from "../base/coordination.ts";
import {
  chainOf,
  isPackName,
  type JournalPiece,
  PIECE_BYTES,
  piecesAmong,
} from "../formats/file_names.ts";
import { isBehind, type JournalExtent, scanBytes } from "../formats/journal_records.ts";
import {
  decodeNote,
  INVITATIONS,
  type Marker,
  MARKER_OBJECT,
  type MirrorState,
  STATE_OBJECT,
} from "../formats/mirror_notes.ts";
import { SEGMENT_BYTES } from "../formats/sealing.ts";
import { type Backend, unlessDamaged } from "./backend.ts";
import { encrypted, openedSizes } from "./encrypted.ts";
import { readingAhead } from "./read_ahead.ts";
import { type Inspection, type RepairingBackend, withParity } from "./with_parity.ts";

const MAX_NOTE_BYTES = 64 * MiB;

export interface MirrorKey {
  bytes: Uint8Array;
  /** Checks the key's file, and keeps a spare of it. Call it once the key has opened a mirror. */
  protect(): Promise<void>;
}

/** A directory or a bucket that the settings name. */
export interface MirrorPlace {
  /** The path, or an address without any secret. */
  url: string;
  kind: "directory" | "bucket";
  /** Then packs leave the local disk once they are here, and nothing is kept for a grace. */
  isColdStore?: boolean;
  /** For a directory that is new. A bucket is always encrypted. */
  encrypts?: boolean;
  /** What the scrub may read from it in a day, if reading costs money. */
  scrubBytesPerDay?: number;
  backend: Backend;
  /** Comes before the first object. */
  make?(): Promise<void>;
  sharesDiskWithData?(): Promise<boolean>;
  key(mayMake: boolean): Promise<MirrorKey>;
}

export interface Remains {
  /** With zeros for what cannot be read. */
  bytes: Uint8Array;
  state: Inspection["state"];
}

/** As much of an object as its place can give, after its parity has done what it can. */
export async function readRemains(backend: RepairingBackend, name: string): Promise<Remains> {
  using inspection = await backend.inspect(name);
  const { size, state } = inspection;
  const read = (at: number, length: number): Promise<Uint8Array | undefined> =>
    backend.get(name, at, length).catch((error) =>
      hasCode(error, "damaged", "wrong-key") ? undefined : Promise.reject(error)
    );
  const whole = size > 0 ? await read(0, size) : undefined;
  if (whole) return { bytes: whole, state };
  const bytes = new Uint8Array(size);
  for (let at = 0; at < size; at += SEGMENT_BYTES) {
    bytes.set(await read(at, SEGMENT_BYTES) ?? [], at);
  }
  return { bytes, state: "damaged" };
}

export class MirrorContents {
  marker?: Marker;
  state?: MirrorState;
  /** A change has failed, and only a new listing shows what came of it. */
  isStale = false;
  /** Objects that are here and known or feared to be wrong. They are to be sent again. */
  readonly doubted = new Set<string>();
  /** Local packs that this run has read back from the cold store. */
  readonly confirmed = new Set<string>();
  /** For ranges of packs. */
  readonly reader: RepairingBackend;

  private constructor(
    readonly backend: RepairingBackend,
    /** Of the objects, without their parity. */
    readonly sizes: Map<string, number>,
    /** What `mirror init` has left. */
    readonly invitations: string[],
    readonly key?: MirrorKey,
  ) {
    this.reader = readingAhead(backend);
  }

  /** `keyForNew` is asked if the place is empty, and gives nothing if that is to stay plain. */
  static async read(
    place: MirrorPlace,
    repairs: Repairs,
    keyForNew?: (invitations: string[]) => Promise<MirrorKey | undefined>,
  ): Promise<MirrorContents> {
    const stored = withParity(place.backend, repairs);
    const listed = await stored.list();
    const invitations = Object.values(INVITATIONS).filter((name) => listed.has(name));
    const [sealed, plain] = [ownAmong(openedSizes(listed)), ownAmong(listed)];
    const isPlain = place.kind === "directory" && plain.size > 0 && !sealed.has(MARKER_OBJECT);
    const key = isPlain
      ? undefined
      : await (sealed.size > 0 ? place.key(false) : keyForNew?.(invitations));
    const backend = key ? encrypted(stored, key.bytes) : stored;
    const contents = new MirrorContents(backend, isPlain ? plain : sealed, invitations, key);
    await contents.#readNotes();
    return contents;
  }

  /** Each note stands in for the other. One alone says nothing of the key: its header may be wrong. */
  async #readNotes(): Promise<void> {
    let wrongKey: unknown;
    const read = async <Note>(name: string): Promise<Note | undefined> => {
      const note = !this.sizes.has(name)
        ? undefined
        : await this.readNote<Note>(name).catch((error) => {
          if (!hasCode(error, "wrong-key")) throw error;
          wrongKey = error;
          return undefined;
        });
      if (!note) this.doubted.add(name);
      return note;
    };
    const marker = await read<Marker>(MARKER_OBJECT);
    const state = await read<MirrorState>(STATE_OBJECT);
    this.marker = marker ?? state?.marker;
    if (!this.marker && wrongKey) throw wrongKey;
    if (state?.marker.disk === this.marker?.disk) this.state = state;
    for (const name of this.state?.damaged ?? []) if (this.sizes.has(name)) this.doubted.add(name);
  }

  /** Nothing if it is gone, or beyond repair. */
  async readNote<Note>(name: string): Promise<Note | undefined> {
    const read = async (): Promise<Note | undefined> => {
      this.backend.forget?.(name);
      const bytes = await unlessDamaged(this.backend.get(name, 0, MAX_NOTE_BYTES));
      return bytes && decodeNote<Note>(bytes, this.key !== undefined);
    };
    return await read() ??
      (this.backend.mayRepair(name) ? await this.#repaired(name, read) : undefined);
  }

  async #repaired<Result>(name: string, read: () => Promise<Result>): Promise<Result | undefined> {
    using inspection = await this.backend.inspect(name);
    return inspection.state === "whole" ? await read() : undefined;
  }

  /** Whether a new listing shows the objects that are believed to be here, and no others. */
  async isCurrent(): Promise<boolean> {
    const listed = ownAmong(await this.backend.list());
    this.isStale = false;
    return listed.size === this.sizes.size &&
      [...listed].every(([name, size]) => this.sizes.get(name) === size);
  }

  /** It is here and right. */
  add(name: string, size: number): void {
    this.sizes.set(name, size);
    this.doubted.delete(name);
  }

  has({ name, size }: { name: string; size: number }): boolean {
    return this.sizes.get(name) === size && !this.doubted.has(name);
  }

  /** The doubted packs and pieces. */
  damaged(): string[] {
    return [...this.doubted].filter((name) => name !== MARKER_OBJECT && name !== STATE_OBJECT);
  }

  /** Newest first. */
  packNames(): string[] {
    return [...this.sizes.keys()].filter((name) => isPackName(name, "cold")).sort().reverse();
  }

  pieces(): JournalPiece[] {
    return piecesAmong(this.sizes);
  }

  /** The generation to rebuild from. Without a marker, the newest that was once sent to its end. */
  get generation(): number {
    if (this.marker) return this.marker.generation;
    const pieces = this.pieces();
    const generations = [...new Set(pieces.map(({ generation }) => generation))].sort((a, b) =>
      b - a
    );
    const hasEnd = (generation: number): boolean =>
      chainOf(pieces, generation).some(({ start, end }) => end - start < PIECE_BYTES);
    return generations.find(hasEnd) ?? generations.at(-1) ?? 0;
  }

  /** How far a generation is known to have reached here. Its pieces may no longer show that. */
  lengthOf(generation: number): number {
    const recorded = this.state?.journal.generation === generation ? this.state.journal.size : 0;
    return this.pieces().reduce(
      (most, piece) => piece.generation === generation ? Math.max(most, piece.end) : most,
      recorded,
    );
  }

  /** The furthest point of the server's journal that anything here shows. */
  get reach(): JournalExtent {
    const extents = this.pieces().map(({ generation, end }) => ({ generation, size: end }));
    const { generation, size } = [...extents, ...this.state ? [this.state.position] : []]
      .reduce((a, b) => isBehind(a, b) ? b : a, { generation: this.generation, size: 0 });
    return { generation, size };
  }

  /** Whose they are, if anything says so. */
  async storeId(): Promise<string | undefined> {
    const [first] = this.marker ? [] : chainOf(this.pieces(), this.generation);
    if (!first) return this.marker?.store;
    const { bytes } = await readRemains(this.backend, first.name);
    const [span] = scanBytes(bytes);
    freeNow(bytes);
    return span?.record?.type === "journal" ? span.record.store : undefined;
  }
}

/** Whatever else lies in the place is never touched. */
function ownAmong(listed: Map<string, number>): Map<string, number> {
  const pieces = new Set(piecesAmong(listed).map(({ name }) => name));
  const isOwn = (name: string): boolean =>
    isPackName(name, "cold") || pieces.has(name) || name === MARKER_OBJECT || name === STATE_OBJECT;
  return new Map([...listed].filter(([name]) => isOwn(name)));
}
