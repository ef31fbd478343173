/** Carries out a plan: reads the files, uploads them, and notes what the server acknowledges. */
import { fingerprint, type Metadata } from "../../core/metadata.ts";
import { joinPath } from "../../core/paths.ts";
import { pause } from "../../core/turns.ts";
import { Progress } from "../progress.ts";
import { type Uploaded, Uploader } from "../transfer/uploader.ts";
import { FileReader } from "./file_reader.ts";
import type { Folder } from "./folder.ts";
import type { Plan, Step } from "./plan.ts";
import { metadataOf, type SourceFile, Unreadable } from "./source.ts";
import { haveSameStamp, NO_STAMP, trustedStamp } from "./stamps.ts";
import type { Sent } from "./state.ts";
import type { Tally } from "./summary.ts";

/** Reads of a file that keeps changing. The last is stored as it came, and flagged. */
const READ_TRIES = 3;
/** Lets a save that was caught halfway come to its end. */
const REREAD_PAUSE_MS = 50;

const UNSTABLE = "it kept changing while it was read, so the stored version may mix two states";

interface Receipt extends Sent {
  /** False if the path was only read again, and proved to be the same. */
  changed: boolean;
}

interface Reading {
  uploaded: Uploaded;
  metadata: Metadata;
  stamp: string;
}

export async function sendPlan(
  { api, claim, source, state, signal }: Folder,
  plan: Plan,
  tally: Tally,
  leaveOut: (path: string, reason: string) => void,
): Promise<void> {
  const reader = new FileReader();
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
      mount: step.mount ?? false,
      changed: after !== step.before,
    });
  };

  const sendFile = async (step: Step): Promise<void> => {
    // A file that went after the scan is left to the next one, which looks at its directory too.
    using file = source.open(step.path);
    if (!file) return;
    let unshown = step.size!;
    const reading = await readSteadily(file, reader, uploader, (size) => {
      tally.bytes += size;
      progress.advance(0, Math.min(size, unshown));
      unshown = Math.max(unshown - size, 0);
    });
    if (reading.metadata.unstable) leaveOut(step.path, UNSTABLE);
    await queue(step, reading.metadata, reading);
  };

  for (const step of plan) {
    try {
      await (step.metadata ? queue(step, step.metadata) : sendFile(step));
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      leaveOut(step.path, error.message);
    }
    if (!step.metadata) progress.advance(1, 0);
  }
  await uploader.finish();
}

async function readSteadily(
  file: SourceFile,
  reader: FileReader,
  uploader: Uploader<Receipt>,
  onChunk: (size: number) => void,
): Promise<Reading> {
  for (let tries = 1;; tries++) {
    const readAt = Date.now();
    const stat = tries === 1 ? file.before : file.stat();
    const uploaded = await uploader.addContent(reader.chunks(file, stat.size), onChunk);
    const metadata = metadataOf("file", stat);
    if (uploaded.size === stat.size && haveSameStamp(file.stat(), stat)) {
      return { uploaded, metadata, stamp: trustedStamp(stat, readAt) };
    }
    if (tries === READ_TRIES) {
      return { uploaded, metadata: { ...metadata, unstable: true }, stamp: NO_STAMP };
    }
    await pause(REREAD_PAUSE_MS);
  }
}
