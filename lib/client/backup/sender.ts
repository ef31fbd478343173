/** Carries out a plan: reads the files, uploads them, and notes what the server acknowledges. */
import { fileProblem } from "../../core/file_rules.ts";
import { fingerprint, type Metadata } from "../../core/metadata.ts";
import { joinPath } from "../../core/paths.ts";
import { pause } from "../../core/scheduling.ts";
import { Progress } from "../cli/progress.ts";
import { Uploader } from "../content/upload.ts";
import { FileReader } from "../content/read_file.ts";
import type { Folder } from "./folder.ts";
import { fileMetadata, LinkedReadings, type Reading } from "./hard_links.ts";
import { Plan, type PlanItem } from "./plan.ts";
import { Busy, type SourceFile, Unreadable } from "../fs/source.ts";
import { haveSameStamp, NO_STAMP, trustedStamp } from "../fs/stat.ts";
import type { SentEntry } from "./state.ts";
import type { PassCounts } from "./summary.ts";

/**
 * A file that is busy, or changes while it is read, is tried again after all others and after each
 * of these pauses. The last read is stored as it came, and flagged.
 */
const RETRY_PAUSES_MS = [100, 500];

const UNSTABLE = "it kept changing while it was read, so the stored version may mix two states";

interface Receipt extends SentEntry {
  /** False if the path was only read again, and proved to be the same. */
  changed: boolean;
}

export async function sendPlan(
  { api, claim, source, state, signal, fileRules }: Folder,
  plan: Plan,
  counts: PassCounts,
  leaveOut: (path: string, reason: string) => void,
): Promise<void> {
  const reader = new FileReader();
  const linked = new LinkedReadings();
  using progress = new Progress("Backing up");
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

  const queue = (item: PlanItem, metadata: Metadata, reading?: Reading): Promise<void> => {
    const after = fingerprint(metadata, reading?.uploaded.etag);
    const path = joinPath(claim.path, item.path);
    const change = { path, ...metadata, ...reading?.uploaded.content };
    return uploader.addChange(change, {
      path: item.path,
      kind: metadata.kind,
      stamp: reading?.stamp ?? NO_STAMP,
      fingerprint: after,
      mount: item.mount ?? 0,
      inode: reading?.stat.inode,
      linked: metadata.link !== undefined,
      changed: after !== item.before,
    });
  };

  const read = async (item: PlanItem, file: SourceFile, unshown: number): Promise<Reading> => {
    const readAt = Date.now();
    const stat = file.before;
    // The file may have grown since the scan, and one refused file would fail its whole commit.
    const requireTaken = (size: number): void => {
      const refusal = fileProblem(fileRules, item.path, size);
      if (refusal) throw new Unreadable(refusal);
    };
    requireTaken(stat.size);
    const metadata = fileMetadata(stat, claim.path, item.volume);
    const earlier = linked.find(metadata.link, stat);
    if (earlier) {
      progress.advance(0, unshown);
      return earlier;
    }
    const uploaded = await uploader.addContent(reader.chunks(file, stat.size), (size) => {
      counts.bytes += size;
      progress.advance(0, Math.min(size, unshown));
      unshown = Math.max(unshown - size, 0);
    });
    requireTaken(uploaded.size);
    if (uploaded.size !== stat.size || !haveSameStamp(file.stat(), stat)) {
      return { uploaded, stat, metadata: { ...metadata, unstable: true }, stamp: NO_STAMP };
    }
    const reading = { uploaded, stat, metadata, stamp: trustedStamp(stat, readAt) };
    linked.remember(reading);
    return reading;
  };

  /** False if the file is to be tried again. */
  const sendFile = async (item: PlanItem, tries: number): Promise<boolean> => {
    const isLast = tries === RETRY_PAUSES_MS.length;
    try {
      // A file that went after the scan is left to the next one, which looks at its directory too.
      using file = source.open(item.path);
      if (!file) return true;
      const reading = await read(item, file, tries === 0 ? item.size! : 0);
      if (reading.metadata.unstable) {
        if (!isLast) return false;
        leaveOut(item.path, UNSTABLE);
      }
      await queue(item, reading.metadata, reading);
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      if (error instanceof Busy && !isLast) return false;
      leaveOut(item.path, error.message);
    }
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
    await pause(RETRY_PAUSES_MS[tries], signal);
    signal.throwIfAborted();
    await sendItems(again, tries + 1);
  };

  await sendItems(plan, 0);
}
