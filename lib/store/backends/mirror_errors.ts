/** Why a place is not taken for this store's mirror, and what to do about it. */
import { LarderError } from "../../core/errors.ts";
import { quoted, shellWord } from "../../core/text.ts";
import { BUCKET_FILE } from "../base/small_files.ts";
import { type Marker, MARKER_OBJECT } from "../formats/mirror_notes.ts";
import { MIRROR_FOLDER } from "./folder.ts";
import type { MirrorPlace } from "./mirror_contents.ts";

export function isAway(url: string): LarderError {
  return new LarderError(
    "unavailable",
    `The mirror ${quoted(url)} is missing: there is no marker in its place.`,
    `Plug its disk in, and it catches up. To use a new one there: larder-server mirror init ${
      shellWord(url)
    }`,
  );
}

export function noStore(url: string, known: string): LarderError {
  return new LarderError(
    "conflict",
    `This data directory keeps its cold tier in ${known}, but ${url} holds no Larder store.`,
    `Check --cold-store and --s3-endpoint. If the bucket is lost for good, delete ${BUCKET_FILE} ` +
      "in the data directory; mirrors and clients then send what they still have.",
  );
}

export function noMarker(url: string): LarderError {
  return new LarderError(
    "conflict",
    `${
      quoted(url)
    } holds packs or a journal, but not the ${MARKER_OBJECT} that says whose they are.`,
    `Use a place that is empty. If it is this store's: larder-server mirror init ${shellWord(url)}`,
  );
}

export function heldByOther(url: string, marker?: Marker): LarderError {
  const place = marker
    ? `, with its data in ${quoted(marker.directory)} on ${quoted(marker.host)}`
    : "";
  return new LarderError(
    "locked",
    `${quoted(url)} belongs to another Larder server${place}.`,
    "Give this server a place of its own. If it replaces that one, stop that one and run " +
      "`larder-server rebuild` with these flags: in the moved data directory, or in an empty one.",
  );
}

export function isAhead({ url, kind, isColdStore }: MirrorPlace): LarderError {
  const giveUp = isColdStore
    ? ""
    : kind === "bucket"
    ? " To go on without what is newer there, use another prefix."
    : ` To go on without what is newer there, rename its folder ${MIRROR_FOLDER} and run \`larder-server mirror init\`.`;
  return new LarderError(
    "conflict",
    `This data directory is behind ${
      quoted(url)
    }, as if it was put back from an older copy. Nothing there is changed or deleted.`,
    "To catch up, stop the server, move the data directory away, and run `larder-server rebuild` " +
      `with the same flags${
        isColdStore ? "" : ` and --from ${shellWord(url)}`
      }. Keep the moved directory: ` +
      `it has what was backed up since, which clients send again if they still have it.${giveUp}`,
  );
}

export function coldStoreNotGiven(url: string): LarderError {
  return new LarderError(
    "usage",
    `This data directory keeps its cold tier in ${url}, and cannot be used without it.`,
    "Give the same --cold-store and --key-file as before.",
  );
}
