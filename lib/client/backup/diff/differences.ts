/** The ways in which one path can differ from its backup. */
import type { Metadata } from "../../../core/metadata.ts";
import type { Entry } from "../../../core/protocol.ts";
import { quoted } from "../../../core/text.ts";
import { isoTime } from "../../../core/units.ts";

/** By the name that `--json` gives, the words that text does. */
export const DIFFERENCES = {
  "only-here": "only here",
  "only-in-backup": "only in the backup",
  kind: "kind",
  content: "content",
  target: "link target",
  mode: "mode",
  time: "time",
  unreadable: "unreadable here",
  damaged: "damaged on the server",
} as const;

export interface Difference {
  difference: keyof typeof DIFFERENCES;
  detail?: string;
}

/** A path as it is now. A file has an ETag only if it was worth reading. */
export interface LocalEntry extends Metadata {
  etag?: string;
}

/** Empty if the two match. Other content is said alone, as it brings another time with it. */
export function differencesOf(
  here: LocalEntry | undefined,
  backup: Entry | undefined,
): Difference[] {
  if (!backup) return here ? [{ difference: "only-here" }] : [];
  const found: Difference[] = here
    ? changesOf(here, backup)
    : [{ difference: "only-in-backup", detail: backup.synced ? undefined : "not made by sync" }];
  return backup.damaged ? [...found, { difference: "damaged" }] : found;
}

function changesOf(here: LocalEntry, backup: Entry): Difference[] {
  if (here.kind !== backup.kind) return [contrast("kind", here.kind, backup.kind)];
  if (here.unstable) return [{ difference: "content", detail: "it changed while it was read" }];
  if (here.kind === "file" && here.etag !== backup.etag) return [{ difference: "content" }];
  if (here.target !== backup.target) {
    return [contrast("target", quoted(here.target ?? ""), quoted(backup.target ?? ""))];
  }
  const found: Difference[] = [];
  if (here.mode !== undefined && backup.mode !== undefined && here.mode !== backup.mode) {
    found.push(contrast("mode", here.mode.toString(8), backup.mode.toString(8)));
  }
  // A directory's time moves with every name that comes or goes in it, excluded ones too.
  if (here.kind !== "directory" && here.mtime !== Date.parse(backup.mtime)) {
    found.push(contrast("time", isoTime(here.mtime), backup.mtime));
  }
  return found;
}

function contrast(difference: Difference["difference"], here: string, backup: string): Difference {
  return { difference, detail: `${here} here, ${backup} in the backup` };
}
