/** Carries out a plan: reads the files, uploads them, and records what the server acknowledges. */
import { fileProblem, type FileRules } from "../../core/file_rules.ts";
import { type Content, fingerprint, type Kind, type Metadata } from "../../core/metadata.ts";
import { joinPath } from "../../core/paths.ts";
import type { Claim } from "../../core/protocol.ts";
import type { ChunkCodec } from "../content/codec.ts";
import type { Reporter } from "../content/progress.ts";
import { type FileOpener, type FileRead, FileReader } from "../content/read_file.ts";
import { PendingContent, type UploadApi, Uploader } from "../content/upload.ts";
import { pauseOrAbort } from "../fs/abort.ts";
import { NO_STAMP } from "../fs/stat.ts";
import { linkScopeOf, Plan, type PlanItem } from "./plan.ts";
import type { FolderState, SentEntry } from "./state.ts";

/**
 * A file that is busy, or changes while it is read, is tried again after all others and after each
 * of these pauses. The last read is stored as it came, and flagged.
 */
const RETRY_PAUSES_MS = [100, 500];

const UNSTABLE = "it kept changing while it was read, so the stored version may mix two states";

/** Chunk ids of hard links that a pass remembers, each with a file's metadata at worst: 20 MB. */
const MAX_REMEMBERED_CHUNKS = 20_000;

export interface SendOptions {
  api: UploadApi;
  codec: ChunkCodec;
  claim: Claim;
  source: FileOpener;
  state: Pick<FolderState, "record">;
  fileRules: FileRules;
  reporter: Reporter;
  signal: AbortSignal;
}

interface Receipt extends SentEntry {
  /** False if the path was only read again, and proved to be the same. */
  changed: boolean;
}

interface UploadedFile extends FileRead {
  content: Content;
}

export class PassCounts {
  /** Files that were looked at. */
  scannedFiles = 0;
  /** Files with a new version. */
  files = 0;
  /** Directories and symlinks with a new version. */
  others = 0;
  deleted = 0;
  /** Content that was read. */
  bytes = 0;
  /** Content that the server lacked. */
  sentBytes = 0;

  count(kind: Kind): void {
    this[kind === "file" ? "files" : kind === "deleted" ? "deleted" : "others"]++;
  }
}

export async function sendPlan(
  { api, codec, claim, source, state, fileRules, reporter, signal }: SendOptions,
  plan: Plan,
  counts: PassCounts,
  leaveOut: (path: string, reason: string) => void,
): Promise<void> {
  const reader = new FileReader(source, codec, signal);
  const hardLinks = new UploadedHardLinks();
  using progress = reporter.startProgress("Backing up");
  progress.expect(plan.files, plan.bytes);
  await using uploader = new Uploader<Receipt>(api, {
    signal,
    folder: claim,
    onSent: (bytes) => counts.sentBytes += bytes,
    onCommitted: (receipts, { previousHead, head }) => {
      state.record(receipts, previousHead, head);
      for (const { kind, changed } of receipts) if (changed) counts.count(kind);
    },
  });

  const queue = (item: PlanItem, metadata: Metadata, file?: UploadedFile): Promise<void> => {
    const after = fingerprint(metadata, file?.etag);
    const change = { path: joinPath(claim.path, item.path), ...metadata, ...file?.content };
    return uploader.addChange(change, {
      path: item.path,
      kind: metadata.kind,
      stamp: file?.stamp ?? NO_STAMP,
      fingerprint: after,
      mount: item.mount ?? 0,
      inode: file?.stat.inode,
      linked: metadata.link !== undefined,
      changed: after !== item.before,
    });
  };

  /** False if the file is to be tried again. */
  const sendFile = async (item: PlanItem, tries: number): Promise<boolean> => {
    const { path } = item;
    const isLast = tries === RETRY_PAUSES_MS.length;
    const linkScope = linkScopeOf(claim.path, item);
    const earlier = hardLinks.find(item);
    // The file may have grown since the scan, and one refused file would fail its whole commit.
    const job = { path, linkScope, maxSize: fileRules.maxFileSize, alreadyRead: earlier?.stat };
    const content = new PendingContent();
    let unshown = tries === 0 ? item.size! : 0;
    const result = await reader.read(job, (chunk) => {
      const { length } = chunk.bytes;
      counts.bytes += length;
      progress.advance(0, Math.min(length, unshown));
      unshown = Math.max(unshown - length, 0);
      return uploader.addChunk(content, chunk);
    });

    const isDisturbed = result.outcome === "busy" ||
      (result.outcome === "read" && result.metadata.unstable);
    if (isDisturbed && !isLast) return false;
    if (result.outcome === "read") {
      const file = Object.assign(result, { content: content.list });
      if (file.metadata.unstable) leaveOut(path, UNSTABLE);
      else hardLinks.remember(item, file);
      await queue(item, file.metadata, file);
    } else if (result.outcome === "skipped") {
      progress.advance(0, unshown);
      await queue(item, earlier!.metadata, earlier);
    } else if (result.outcome === "too-large") {
      leaveOut(path, fileProblem(fileRules, path, result.size)!);
    } else if (result.outcome !== "gone") leaveOut(path, result.reason);
    // A file that went after the scan is left to the next one, which looks at its directory too.
    return true;
  };

  const sendItems = async (items: Plan, tries: number): Promise<void> => {
    using again = new Plan();
    for (const item of items) {
      if (item.metadata) await queue(item, item.metadata);
      else if (await sendFile(item, tries)) progress.advance(1, 0);
      else again.push(item);
    }
    await uploader.finish();
    if (again.files === 0) return;
    await pauseOrAbort(RETRY_PAUSES_MS[tries], signal);
    await sendItems(again, tries + 1);
  };

  await sendItems(plan, 0);
}

/** What a pass has read under one name, so that the file's other names need no reading. */
class UploadedHardLinks {
  readonly #files = new Map<string, UploadedFile>();
  #chunks = 0;

  find({ volume = "", linkedInode }: PlanItem): UploadedFile | undefined {
    return linkedInode === undefined ? undefined : this.#files.get(`${linkedInode}:${volume}`);
  }

  remember({ volume = "" }: PlanItem, file: UploadedFile): void {
    // A draft is used up by the first version that names it.
    if (file.metadata.link === undefined || file.content.draft !== undefined) return;
    if (this.#chunks >= MAX_REMEMBERED_CHUNKS) {
      this.#files.clear();
      this.#chunks = 0;
    }
    this.#chunks += file.content.chunks?.length || 1;
    this.#files.set(`${file.stat.inode}:${volume}`, file);
  }
}
