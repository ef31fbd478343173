/** Carries out a plan: reads the files, uploads them, and records what the server acknowledges. */
import type { ChunkId } from "../../core/chunks.ts";
import { hasCode } from "../../core/errors.ts";
import { fileProblem, type FileRules } from "../../core/file_rules.ts";
import { MAX_BATCH_CHUNKS } from "../../core/limits.ts";
import { type Content, fingerprint, type Kind } from "../../core/metadata.ts";
import { joinPath } from "../../core/paths.ts";
import type { Claim } from "../../core/protocol.ts";
import type { ChunkCodec } from "../content/codec.ts";
import type { Progress, Reporter } from "../content/progress.ts";
import {
  type ChunkSink,
  type EarlierRead,
  type FileOpener,
  type FileRead,
  FileReader,
  type ReadJob,
} from "../content/read_file.ts";
import { PendingContent, type UploadApi, Uploader } from "../content/upload.ts";
import type { LocalMetadata } from "../fs/metadata.ts";
import { NO_STAMP, stampOf } from "../fs/stat.ts";
import { linkScopeOf, type Plan, type PlanItem } from "./plan.ts";
import { OVER_QUOTA, type Room } from "./room.ts";
import type { FolderState, SentEntry } from "./state.ts";

const UNSTABLE = "it kept changing while it was read, so the stored version may mix two states";

/** Chunk ids of hard links that a pass remembers, each with a file's metadata at worst: 20 MB. */
const MAX_REMEMBERED_CHUNKS = 20_000;

export interface SendOptions {
  api: UploadApi;
  codec: ChunkCodec;
  claim: Claim;
  source: FileOpener;
  state: Pick<FolderState, "record" | "wasRestored">;
  fileRules: FileRules;
  room: Room;
  reporter: Reporter;
  signal: AbortSignal;
}

/** The round of a pass that a plan belongs to. */
export interface SendRound {
  counts: PassCounts;
  /** Whether a file that is locked, or one that changes while it is read, gets another try. */
  retries: { busy: boolean; unstable: boolean };
  earlierRead(path: string): EarlierRead | undefined;
  /** For files that may be growing, in place of the sizes in the plan. */
  lengths: Map<string, number>;
  read(path: string, file: FileRead): void;
  /** The backup will not have it as the scan saw it. */
  moved(path: string): void;
  /** It has got a new version. */
  changed(path: string, kind: Kind): void;
  leaveOut(path: string, reason: string): void;
  /** Every file has been read, though some may still be on their way. */
  allRead(): Promise<void>;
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

export async function sendPlan(options: SendOptions, plan: Plan, round: SendRound): Promise<void> {
  using progress = options.reporter.startProgress("Backing up");
  progress.expect(plan.files, plan.bytes);
  const sender = new Sender(options, round, progress);
  await using uploader = sender.newUploader();
  for (const item of plan) {
    const isFree = item.metadata?.kind === "deleted";
    if (isFree || options.room.surelyFits(item, item.size ?? 0)) await sender.send(item, uploader);
    else await sender.sendNearQuota(item, uploader);
    if (!item.metadata) progress.advance(1, 0);
  }
  await round.allRead();
  await uploader.finish();
}

class Sender {
  readonly #reader: FileReader;
  readonly #hardLinks = new UploadedHardLinks();

  constructor(
    private readonly options: SendOptions,
    private readonly round: SendRound,
    private readonly progress: Progress,
  ) {
    this.#reader = new FileReader(options.source, options.codec, options.signal);
  }

  newUploader(): Uploader<Receipt> {
    const [{ api, claim, signal, state }, { counts }] = [this.options, this.round];
    return new Uploader<Receipt>(api, {
      signal,
      folder: claim,
      onSent: (bytes) => counts.sentBytes += bytes,
      onCommitted: (receipts, { previousHead, head }) => {
        state.record(receipts, previousHead, head);
        for (const { path, kind, changed } of receipts) if (changed) this.round.changed(path, kind);
      },
    });
  }

  async send(item: PlanItem, uploader: Uploader<Receipt>, mayHaveGrown = true): Promise<void> {
    if (item.metadata) return await this.#queue(uploader, item, item.metadata);
    const [{ claim, fileRules, room }, { round, progress }, { path }] = [this.options, this, item];
    const linked = this.#hardLinks.find(item);
    const earlier = mayHaveGrown ? round.earlierRead(path) : undefined;
    const content = new PendingContent(joinPath(claim.path, path));
    let unshown = item.size!;
    const result = await this.#reader.read({
      ...this.#jobFor(item),
      alreadyRead: linked?.stat,
      earlier,
    }, (chunk) => {
      const { length } = chunk.bytes;
      progress.advance(0, Math.min(length, unshown));
      unshown = Math.max(unshown - length, 0);
      return uploader.addChunk(content, chunk);
    });

    if (result.outcome === "read") {
      const { unstable } = result.metadata;
      // It was cut short, in the belief that it had only grown.
      if (unstable && earlier && !round.retries.unstable) {
        return await this.send(item, uploader, false);
      }
      round.read(path, result);
      if (result.since === "changed") round.moved(path);
      if (unstable && round.retries.unstable) return room.take(item, result.size);
      const file = Object.assign(result, { content: content.list });
      if (unstable) round.leaveOut(path, UNSTABLE);
      else if (file.size === file.stat.size) this.#hardLinks.remember(item, file);
      await this.#queue(uploader, item, file.metadata, file);
    } else if (result.outcome === "skipped") {
      progress.advance(0, unshown);
      if (stampOf(linked!.stat) !== item.stamp) round.moved(path);
      await this.#queue(uploader, item, linked!.metadata, linked);
    } else if (result.outcome === "too-large") {
      round.leaveOut(path, fileProblem(fileRules, path, result.size)!);
    } else if (result.outcome === "gone" || (result.outcome === "busy" && round.retries.busy)) {
      round.moved(path);
    } else round.leaveOut(path, result.reason);
  }

  /**
   * Chunks that are sent in vain would take the room of other files for days. So a file is first
   * read without sending, and then sent in a commit of its own, which the server may refuse.
   */
  async sendNearQuota(item: PlanItem, uploader: Uploader<Receipt>): Promise<void> {
    const { room } = this.options;
    const cost = item.metadata ? { bytes: 0, unsent: 0 } : await this.#costOf(item);
    if (cost === "none" || (cost?.bytes === 0 && room.surelyFits(item, 0))) {
      return await this.send(item, uploader);
    }
    if (!cost || !room.mayFit(item, cost.bytes, cost.unsent)) {
      if (cost?.bytes) room.rememberTooLarge(item);
      return this.round.leaveOut(item.path, OVER_QUOTA);
    }
    await uploader.finish();
    try {
      await using alone = this.newUploader();
      await this.send(item, alone);
      await alone.finish();
    } catch (error) {
      if (!hasCode(error, "over-quota")) throw error;
      room.refuse(item, cost.bytes);
      this.round.leaveOut(item.path, OVER_QUOTA);
    }
  }

  /** A file's new bytes, and how many of them the server lacks. Nothing if it plainly does not fit. */
  async #costOf(item: PlanItem): Promise<{ bytes: number; unsent: number } | "none" | undefined> {
    const { api, room } = this.options;
    const mayFit = room.mayFit(item, item.size!);
    if (room.isKnownTooLarge(item) || (!mayFit && item.before === undefined)) return undefined;
    const sizes = new Map<ChunkId, number>();
    let unsent = 0;
    const ask = async (): Promise<void> => {
      for (const id of sizes.size > 0 ? await api.missing([...sizes.keys()]) : []) {
        unsent += sizes.get(id)!;
      }
      sizes.clear();
    };
    const sink: ChunkSink = ({ id, bytes }) =>
      mayFit && sizes.set(id, bytes.length).size === MAX_BATCH_CHUNKS ? ask() : undefined;
    const file = await this.#reader.read(this.#jobFor(item), sink);
    await ask();
    if (file.outcome !== "read" || fingerprint(file.metadata, file.etag) === item.before) {
      return "none";
    }
    return hasContent(item, file) ? { bytes: 0, unsent: 0 } : { bytes: file.size, unsent };
  }

  #jobFor(item: PlanItem): ReadJob {
    const { claim, fileRules } = this.options;
    return {
      path: item.path,
      linkScope: linkScopeOf(claim.path, item),
      // The file may have grown since the scan, and one refused file would fail its whole commit.
      maxSize: fileRules.maxFileSize,
      seen: {
        stamp: item.stamp!,
        size: this.round.lengths.get(item.path) ?? item.size!,
        at: item.seenAt!,
      },
    };
  }

  #queue(
    uploader: Uploader<Receipt>,
    item: PlanItem,
    metadata: LocalMetadata,
    file?: UploadedFile,
  ): Promise<void> {
    const { claim, room, state } = this.options;
    const after = fingerprint(metadata, file?.etag);
    const changed = after !== item.before;
    if (metadata.lacks) this.round.leaveOut(item.path, metadata.lacks);
    if (changed && room.isLimited) {
      room.take({ ...item, metadata }, !file || hasContent(item, file) ? 0 : file.size);
    }
    const change = { path: joinPath(claim.path, item.path), ...metadata, ...file?.content };
    // Only a change to what the server has can look like an attack.
    if (item.before && state.wasRestored(item.path, metadata.kind === "deleted")) {
      change.intended = true;
    }
    return uploader.addChange(change, {
      path: item.path,
      kind: metadata.kind,
      stamp: file?.stamp ?? item.stamp ?? NO_STAMP,
      fingerprint: after,
      mount: metadata.mount ?? 0,
      inode: file?.stat.inode,
      linked: metadata.link !== undefined,
      changed,
    });
  }
}

/** Whether the server's version has this content already. */
function hasContent({ before }: PlanItem, { etag }: FileRead): boolean {
  return before?.includes(`:${etag}:`) ?? false;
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
