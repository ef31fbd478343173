/** Compares a folder with its backup by content. It sees the folder through sync's own scan. */
import { parseAcl } from "../../core/acl.ts";
import { hasCode, LarderError } from "../../core/errors.ts";
import type { Metadata } from "../../core/metadata.ts";
import { directoriesAbove, isWithin, joinPath, relativeTo } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { printable, quoted } from "../../core/text.ts";
import { formatZonedTime } from "../../core/times.ts";
import { DiskMap } from "../../system/spool.ts";
import type { ChunkCodec } from "../content/codec.ts";
import type { Reporter } from "../content/progress.ts";
import { FileReader } from "../content/read_file.ts";
import { yieldOrAbort } from "../fs/abort.ts";
import type { Api } from "../remote/api.ts";
import { realPath } from "./folder.ts";
import { Plan } from "./plan.ts";
import { Scanner, type ScanOptions, scopeOf, skippedLine } from "./scanner.ts";
import { FolderState, type ListedEntry, listedEntry } from "./state.ts";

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

export interface Comparison
  extends Pick<ScanOptions, "source" | "remote" | "exclude" | "excluded" | "signal"> {
  codec: ChunkCodec;
  reporter: Reporter;
  stateDirectory: string;
  /** The path is relative to the folder. */
  onDifference(path: string, difference: LocalDifference): void;
}

/** One state of a backup, by paths relative to the folder. It may be of any size. */
export type Listing = DiskMap<Entry>;

export interface ComparedPart {
  listing: Listing;
  /** Files whose stamp it vouches for are not read. It is changed, so it must be a copy. */
  state: FolderState;
  /** What the listing covers, each with all that is below it. */
  paths: string[];
  /** Whether a disk that is missing counts as empty. */
  allowEmpty: boolean;
}

interface Amount {
  files: number;
  bytes: number;
}

/** Reports each difference from the present backup, and gives how much the folder holds. */
export async function compare(
  comparison: Comparison & { api: Pick<Api, "status" | "subtree"> },
  within = "",
): Promise<Amount> {
  const { api, remote } = comparison;
  using state = FolderState.temporary();
  using listing = new DiskMap<Entry>();
  await state.adopt([], (await api.status()).store);
  try {
    for await (const entries of api.subtree(joinPath(remote, within), (entry) => entry)) {
      for (const entry of entries) listing.set(relativeTo(remote, entry.path), entry);
    }
  } catch (error) {
    if (!hasCode(error, "not-found")) throw error;
    throw new LarderError(
      "not-found",
      `There is no backup at ${quoted(joinPath(remote, within))}.`,
      "Back the folder up with sync, or name its backup with --as. `status` lists them.",
    );
  }
  return await compareWith(comparison, { listing, state, paths: [within], allowEmpty: true });
}

/** Reports each difference, and gives how much it had to look into. */
export async function compareWith(comparison: Comparison, part: ComparedPart): Promise<Amount> {
  const [{ source, codec, reporter, signal }, { listing, state, paths }] = [comparison, part];
  // A scan also comes by the directories above.
  const isCovered = (path: string): boolean => paths.some((each) => isWithin(path, each));
  const onDifference: Comparison["onDifference"] = (path, difference) =>
    isCovered(path) ? comparison.onDifference(path, difference) : undefined;
  const unreadable = (path: string, detail: string): void => {
    for (const each of isCovered(path) ? [path] : paths.filter((each) => isWithin(each, path))) {
      onDifference(each, { difference: "unreadable", detail });
    }
  };
  await state.adopt(rowsOf(part), state.store);
  using plan = new Plan();
  await new Scanner({
    ...comparison,
    state,
    plan,
    allowEmpty: part.allowEmpty,
    own: { state: realPath(comparison.stateDirectory), store: state.store },
    leaveOut: unreadable,
    skip: (path, what) => reporter.log(skippedLine(path, what)),
  }).run(scopeOf(paths));

  using progress = reporter.startProgress("Comparing");
  progress.expect(plan.files, plan.bytes);
  const reader = new FileReader(source, codec, signal);
  for (const { path, metadata, size = 0 } of plan) {
    await yieldOrAbort(signal);
    if (!isCovered(path)) continue;
    const entry = listing.get(path);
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
    found.push(contrast("time", formatZonedTime(here.mtime), formatZonedTime(backup.mtime)));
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

/** What the state is to know: the listing, and the directories that lead to it. */
function* rowsOf({ listing, paths }: ComparedPart): Generator<ListedEntry[]> {
  yield paths.flatMap(directoriesAbove)
    .map((path) => ({ path, kind: "directory", fingerprint: "", synced: true }));
  for (const page of listing.pages()) {
    // A scan passes over what was uploaded, but a restore would bring it, so it must be named.
    yield page.map(([path, entry]) => ({ ...listedEntry(path, entry), synced: true }));
  }
}
