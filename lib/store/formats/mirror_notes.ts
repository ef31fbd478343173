/** The two small JSON objects that a mirror holds beside packs and journal. See docs/format.md. */
import { Buffer } from "node:buffer";
import { crc32 } from "node:zlib";
import type { TreePath } from "../../core/paths.ts";
import { FORMATS, requireKnownFormat } from "../base/format_numbers.ts";
import type { JournalExtent } from "./journal_records.ts";

export const MARKER_OBJECT = "store.json";
export const STATE_OBJECT = "state.json";
/** `mirror init` leaves one of these, empty and unencrypted, for the server to find. */
export const INVITATIONS = { plain: "init", sealed: "init-encrypted" };

/** From one start of the server to the next. */
export interface Run {
  id: string;
  /** How far the journal reached at the next start. */
  until?: JournalExtent;
  /** The disks whose marker may still name this run. */
  disks?: string[];
}

/** A place that has been given a marker. */
export interface KnownPlace {
  url: string;
  isSealed: boolean;
}

/** Says whose mirror this is. A bucket of format 1 lacks the optional fields. */
export interface Marker {
  store: string;
  /** The one run that may write here. */
  run: string;
  host: string;
  directory: string;
  /** The newest generation of which at least the whole start is here. 0 for none. */
  generation: number;
  /** Tells disks apart that take turns in one place. */
  disk?: string;
  /** What a data directory that is rebuilt from here must know about the other mirrors. */
  runs?: Run[];
  places?: KnownPlace[];
}

export interface MirrorState {
  /** A second copy. */
  marker: Marker;
  /** Where the server's journal stood. The mirror's own may not have got that far. */
  position: JournalExtent & { time: number };
  /** The ids of the tokens that were not revoked then. */
  tokens: string[];
  pins: [folder: TreePath, point: number, note: string][];
  /** Names and bytes up to this stamp are here, as long as no pack up to `newestPack` is lacking. */
  wholeUntil: number;
  newestPack: string;
  /** How many packs up to that one were here, apart from the dropped ones. */
  packCount: number;
  /** How much of the journal was here then, so that a last piece cannot go missing unnoticed. */
  journal: JournalExtent;
  /** When each pack or generation was found to be needed no more, by the clock of the grace. */
  dropped: Record<string, number>;
  /** Objects that were found damaged, and have not been sent again yet. */
  damaged: string[];
}

const START = /^\{"crc":"([0-9a-f]{8})",/;

export function encodeNote(note: Marker | MirrorState): Uint8Array {
  const rest = `${JSON.stringify({ format: FORMATS.mirror, ...note }).slice(1)}\n`;
  return Buffer.from(`{"crc":"${crc32(rest).toString(16).padStart(8, "0")}",${rest}`);
}

/** Nothing if it is damaged. Encryption proves one that has no checksum, as in format 1. */
export function decodeNote<Note>(bytes: Uint8Array, isSealed: boolean): Note | undefined {
  const text = Buffer.from(bytes).toString();
  const [start, sum] = START.exec(text) ?? [];
  if (start ? crc32(bytes.subarray(start.length)) !== parseInt(sum!, 16) : !isSealed) {
    return undefined;
  }
  const { crc: _, format, ...note } = JSON.parse(text);
  requireKnownFormat("mirror", format, "The mirror");
  return note;
}
