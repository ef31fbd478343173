/** Carries out a plan: reads the files, uploads them, and notes what the server acknowledges. */
import { fileProblem } from "../../core/file_rules.ts";
import { fingerprint, type Metadata } from "../../core/metadata.ts";
import { joinPath } from "../../core/paths.ts";
import { pause } from "../../core/scheduling.ts";
import { Progress } from "../progress.ts";
import { Uploader } from "../transfer/uploader.ts";
import { FileReader } from "./file_reader.ts";
import type { Folder } from "./folder.ts";
import { fileMetadata, LinkedReadings, type Reading } from "./hard_links.ts";
import { Plan, type Step } from "./plan.ts";
import { Busy, type SourceFile, Unreadable } from "./source.ts";
import { haveSameStamp, NO_STAMP, trustedStamp } from "./stamps.ts";
import type { Sent } from "./state.ts";
import type { Tally } from "./summary.ts";

/**
 * A file that is busy, or changes while it is read, is tried again after all others and after each
 * of these pauses. The last read is stored as it came, and flagged.
 */
const RETRY_PAUSES_MS = [100, 500];

const UNSTABLE = "it kept changing while it was read, so the stored version may mix two states";

interface Receipt extends Sent {
  /** False if the path was only read again, and proved to be the same. */
  changed: boolean;
}

export async function sendPlan(
  { api, claim, source, state, signal, fileRules }: Folder,
  plan: Plan,
  tally: Tally,
  leaveOut: (path: string, reason: string) => void,
): Promise<void> {
  const reader = new FileReader();
  const linked = new LinkedReadings();
  using progress = new Progress("Backing up");
  progress.expect(plan.files, plan.bytes);
  await using uploader = new Uploader<Receipt>(api, {
    signal,
    folder: claim,
    onSent: (bytes) => tally.sentBytes += bytes,
    onCommitted: (receipts, { previousHead, head }) => {
      state.record(receipts, previousHead, head);
      for (const { kind, changed } of receipts) if (changed) tally.count(kind);
    },
  });

  const queue = (step: Step, metadata: Metadata, reading?: Reading): Promise<void> => {
    const after = fingerprint(metadata, reading?.uploaded.etag);
    const path = joinPath(claim.path, step.path);
    const change = { path, ...metadata, ...reading?.uploaded.content };
    return uploader.addChange(change, {
      path: step.path,
      kind: metadata.kind,
      stamp: reading?.stamp ?? NO_STAMP,
      fingerprint: after,
      mount: step.mount ?? 0,
      inode: reading?.stat.inode,
      linked: metadata.link !== undefined,
      changed: after !== step.before,
    });
  };

  const read = async (step: Step, file: SourceFile, unshown: number): Promise<Reading> => {
    const readAt = Date.now();
    const stat = file.before;
    // The file may have grown since the scan, and one refused file would fail its whole commit.
    const requireTaken = (size: number): void => {
      const refusal = fileProblem(fileRules, step.path, size);
      if (refusal) throw new Unreadable(refusal);
    };
    requireTaken(stat.size);
    const metadata = fileMetadata(stat, claim.path, step.volume);
    const earlier = linked.find(metadata.link, stat);
    if (earlier) {
      progress.advance(0, unshown);
      return earlier;
    }
    const uploaded = await uploader.addContent(reader.chunks(file, stat.size), (size) => {
      tally.bytes += size;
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
  const sendFile = async (step: Step, tries: number): Promise<boolean> => {
    const isLast = tries === RETRY_PAUSES_MS.length;
    try {
      // A file that went after the scan is left to the next one, which looks at its directory too.
      using file = source.open(step.path);
      if (!file) return true;
      const reading = await read(step, file, tries === 0 ? step.size! : 0);
      if (reading.metadata.unstable) {
        if (!isLast) return false;
        leaveOut(step.path, UNSTABLE);
      }
      await queue(step, reading.metadata, reading);
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      if (error instanceof Busy && !isLast) return false;
      leaveOut(step.path, error.message);
    }
    return true;
  };

  const sendSteps = async (steps: Plan, tries: number): Promise<void> => {
    using again = new Plan();
    for (const step of steps) {
      if (step.metadata) await queue(step, step.metadata);
      else if (await sendFile(step, tries)) progress.advance(1, 0);
      else again.add(step);
    }
    await uploader.finish();
    if (again.files === 0) return;
    await pause(RETRY_PAUSES_MS[tries], signal);
    signal.throwIfAborted();
    await sendSteps(again, tries + 1);
  };

  await sendSteps(plan, 0);
}
