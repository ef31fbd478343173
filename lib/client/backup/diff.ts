/** Compares a folder with its backup by content. It sees the folder through sync's own scan. */
import { parseAcl } from "../../core/acl.ts";
import { hasCode, LarderError } from "../../core/errors.ts";
import type { Metadata } from "../../core/metadata.ts";
import { relativeTo } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { printable, quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import { Database } from "../../system/sqlite.ts";
import type { ChunkCodec } from "../content/codec.ts";
import type { Reporter } from "../content/progress.ts";
import { FileReader } from "../content/read_file.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import type { Api } from "../remote/api.ts";
import { realPath } from "./folder.ts";
import { Plan } from "./plan.ts";
import { Scanner, type ScanOptions, skippedLine } from "./scanner.ts";
import { FolderState } from "./state.ts";

/** By the name that `--json` gives, the words that text does. */
export const DIFFERENCES = {
  "only-here": "only here",
  "only-in-backup": "only in the backup",
  kind: "kind",
  content: "content",
  target: "link target",
  mode: "mode",
  time: "time",
  owner: "owner",
  group: "group",
  acl: "ACL",
  attributes: "extended attributes",
  unreadable: "unreadable here",
  damaged: "damaged on the server",
} as const;

export interface LocalDifference {
  difference: keyof typeof DIFFERENCES;
  detail?: string;
}

/** A path as it is now. A file has an ETag only if it was worth reading. */
interface LocalEntry extends Metadata {
  etag?: string;
}

export interface Comparison extends Pick<ScanOptions, "source" | "remote" | "exclude" | "signal"> {
  api: Pick<Api, "status" | "subtree">;
  codec: ChunkCodec;
  reporter: Reporter;
  stateDirectory: string;
  /** The path is relative to the folder. */
  onDifference(path: string, difference: LocalDifference): void;
}

/** Reports each difference, and gives how much the folder holds. */
export async function compare(comparison: Comparison): Promise<{ files: number; bytes: number }> {
  const { source, codec, reporter, signal, onDifference } = comparison;
  const unreadable = (path: string, detail: string): void =>
    onDifference(path, { difference: "unreadable", detail });
  // The backup's listing is kept in temporary databases, so it may be of any size.
  using state = FolderState.temporary();
  using entries = new Database("");
  await loadBackup(comparison, state, entries);
  using plan = new Plan();
  await new Scanner({
    ...comparison,
    state,
    plan,
    allowEmpty: true,
    own: { state: realPath(comparison.stateDirectory), store: state.store },
    leaveOut: unreadable,
    skip: (path, what) => reporter.log(skippedLine(path, what)),
  }).run("whole");

  using progress = reporter.startProgress("Comparing");
  progress.expect(plan.files, plan.bytes);
  const reader = new FileReader(source, codec, signal);
  for (const { path, metadata, size = 0 } of plan) {
    await yieldOrAbort(signal);
    const text = entries.value<string>("SELECT entry FROM entries WHERE path = ?", path);
    const entry: Entry | undefined = text && JSON.parse(text);
    const report = (here: LocalEntry | undefined): void =>
      differencesOf(here, entry).forEach((difference) => onDifference(path, difference));
    if (metadata) {
      report(metadata.kind === "deleted" ? undefined : metadata);
      continue;
    }
    const job = { path, metadataOnly: entry?.kind !== "file" || entry.size !== size };
    const file = await reader.read(job, ({ bytes }) => progress.advance(0, bytes.length));
    if (file.outcome !== "read") progress.expect(0, -size);
    if (file.outcome === "read" && file.metadata.lacks) unreadable(path, file.metadata.lacks);
    if (file.outcome === "read") report({ ...file.metadata, etag: file.etag });
    else if ("reason" in file) unreadable(path, file.reason);
    else report(file.outcome === "skipped" ? file.metadata : undefined);
    progress.advance(1, 0);
  }
  return { files: plan.files, bytes: plan.bytes };
}

/** Empty if the two match. Other content is said alone, as it brings another time with it. */
function differencesOf(here: LocalEntry | undefined, backup: Entry | undefined): LocalDifference[] {
  if (!backup) return here ? [{ difference: "only-here" }] : [];
  const found: LocalDifference[] = here
    ? changesOf(here, backup)
    : [{ difference: "only-in-backup", detail: backup.synced ? undefined : "not made by sync" }];
  return backup.damaged ? [...found, { difference: "damaged" }] : found;
}

function changesOf(here: LocalEntry, backup: Entry): LocalDifference[] {
  if (here.kind !== backup.kind) return [contrast("kind", here.kind, backup.kind)];
  if (here.unstable) return [{ difference: "content", detail: "it changed while it was read" }];
  if (here.kind === "file" && here.etag !== backup.etag) return [{ difference: "content" }];
  if (here.target !== backup.target) {
    return [contrast("target", quoted(here.target ?? ""), quoted(backup.target ?? ""))];
  }
  const found: LocalDifference[] = [];
  if (here.mode !== undefined && backup.mode !== undefined && here.mode !== backup.mode) {
    found.push(contrast("mode", here.mode.toString(8), backup.mode.toString(8)));
  }
  for (const [difference, id] of [["owner", "uid"], ["group", "gid"]] as const) {
    const name = id === "uid" ? "userName" : "groupName";
    // A restore on another computer may have gone by names.
    const isSame = here[id] === backup[id] ||
      (here[name] !== undefined && here[name] === backup[name]);
    if (isSame || here[id] === undefined || backup[id] === undefined) continue;
    found.push(contrast(difference, String(here[id]), String(backup[id])));
  }
  if (aclOf(here, "id") !== aclOf(backup, "id") && aclOf(here, "name") !== aclOf(backup, "name")) {
    found.push(contrast("acl", printable(here.acl ?? "none"), printable(backup.acl ?? "none")));
  }
  if (here.xattrs !== backup.xattrs) found.push({ difference: "attributes" });
  // A directory's time moves with every name that comes or goes in it, excluded ones too.
  if (here.kind === "directory") return found;
  if (here.mtime !== Date.parse(backup.mtime)) {
    found.push(contrast("time", isoTime(here.mtime), backup.mtime));
  } else if ((here.nanos ?? backup.nanos) !== (backup.nanos ?? here.nanos)) {
    found.push(contrast("time", `${here.nanos} ns`, `${backup.nanos} ns`));
  }
  return found;
}

function aclOf({ acl }: Pick<Metadata, "acl">, by: "id" | "name"): string {
  const entries = parseAcl(acl ?? "") ?? [];
  return entries.map((each) => [each.isDefault, each.tag, each[by] ?? each.id, each.bits]).sort()
    .join();
}

function contrast(
  difference: LocalDifference["difference"],
  here: string,
  backup: string,
): LocalDifference {
  return { difference, detail: `${here} here, ${backup} in the backup` };
}

/** Fills the state so that it knows every path and vouches for none: a scan then plans them all. */
async function loadBackup(
  { api, remote }: Comparison,
  state: FolderState,
  entries: Database,
): Promise<void> {
  entries.exec("CREATE TABLE entries (path TEXT PRIMARY KEY, entry TEXT) WITHOUT ROWID; BEGIN");
  const { store } = await api.status();
  const pages = api.subtree(remote, (entry) => {
    const path = relativeTo(remote, entry.path);
    entries.run("REPLACE INTO entries VALUES (?, ?)", path, JSON.stringify(entry));
    // A scan passes over what was uploaded, but a restore would bring it, so it must be named.
    return { path, kind: entry.kind, fingerprint: "", synced: true };
  });
  await state.adopt(pages, store).catch((error) => {
    if (!hasCode(error, "not-found")) throw error;
    throw new LarderError(
      "not-found",
      `There is no backup at ${quoted(remote)}.`,
      "Back the folder up with sync, or name its backup with --as. `status` lists them.",
    );
  });
}
