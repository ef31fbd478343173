/** `larder-server mirror …`. Both commands leave a request for the server, so it may keep running. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { causeOf, LarderError } from "../../core/errors.ts";
import { MINUTE, SECOND } from "../../core/limits.ts";
import { pause } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { Repairs } from "../../store/base/coordination.ts";
import { MIRRORS_FILE } from "../../store/base/small_files.ts";
import { INVITATIONS } from "../../store/formats/mirror_notes.ts";
import { readExpiryAnswer, requestExpiry } from "../../store/upkeep/mirrors/grace.ts";
import { realDisk } from "../../system/disk.ts";
import { tryLock } from "../../system/file_lock.ts";
import { print } from "../../system/program.ts";
import { settingPath } from "../../system/user_folders.ts";
import type { Settings } from "../settings.ts";
import { parseMirror } from "./addresses.ts";
import { placesOf } from "./places.ts";

const WAIT_MS = MINUTE / 2;

/** It erases nothing. The server makes the marker, or refuses what is another store's or newer. */
export async function initMirror(settings: Settings, typed: string): Promise<void> {
  const address = parseMirror(typed, settingPath);
  const connect = await placesOf({ ...settings, coldStore: undefined, mirrors: [address] });
  const [place] = connect!({
    log: print,
    repairs: new Repairs(print),
    stopped: new AbortController().signal,
  });
  await place.make?.();
  const isUsed = (await place.backend.list()).keys().some((name) =>
    /^(store|state)\.json|^journal-|\.zip/.test(name)
  );
  await place.backend.put(
    INVITATIONS[settings.mirrorEncrypt ? "sealed" : "plain"],
    new Uint8Array(1).fill(0x0A),
  );
  const url = quoted(place.url);
  print(
    isUsed
      ? `${url} holds a mirror already, and nothing in it was erased. A server with this --mirror goes on with it if it is of the same store, and not newer.`
      : `${url} is ready. A server with this --mirror now fills it, or at its next start.`,
  );
  if (await place.sharesDiskWithData?.()) {
    print("Warning: it is on the same disk as the data directory. Is the right disk mounted?");
  }
}

export async function expireMirrors({ data }: Settings, force: boolean): Promise<void> {
  if (!existsSync(join(data, MIRRORS_FILE))) {
    const message = `${quoted(data)} is not a data directory that has had a mirror.`;
    throw new LarderError("not-found", message, "Give the same --data as the server has.");
  }
  const disk = realDisk(data);
  const id = await requestExpiry(disk, { force }).catch((error) => {
    const message = `Cannot write to ${quoted(data)}: ${causeOf(error)}.`;
    throw new LarderError("local-file", message, "Run this as the server's user.");
  });
  if (!isInUse(data)) {
    return void print("The mirrors lose what they keep for the grace when the server next starts.");
  }
  const isPending = (): boolean => !readExpiryAnswer(disk, id).isDone;
  for (const end = performance.now() + WAIT_MS; isPending() && performance.now() < end;) {
    await pause(SECOND / 10);
  }
  if (!isPending()) {
    print("The mirrors that are in their place no longer keep what the server had dropped.");
    return void print(
      "Another disk that takes turns there does the same when it is back, unless a prune or purge comes first.",
    );
  }
  throw new LarderError(
    "unavailable",
    "Not every mirror has done that yet: one is away, full or still catching up.",
    "Each does once it can, unless a prune or purge comes first. `larder status` shows how they stand.",
  );
}

function isInUse(data: string): boolean {
  using lock = tryLock(join(data, "lock"));
  return !lock;
}
