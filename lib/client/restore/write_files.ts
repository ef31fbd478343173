/** Carries out write jobs. It shares nothing with the planning, which gets plain results back. */
import { causeOf, hasCode } from "../../core/errors.ts";
import { BATCH_BYTES } from "../../core/limits.ts";
import { type ContentSource, downloadAll } from "../content/download.ts";
import type { Progress } from "../content/progress.ts";
import type { TempFile } from "../fs/temp_file.ts";
import type { Target, WriteJob } from "./target.ts";

/** A smaller file is fetched again in one request, so no partial copy is kept or looked for. */
export const MIN_RESUMED_BYTES = BATCH_BYTES;

export type WriteResult =
  | { outcome: "written"; warnings: string[] }
  | { outcome: "damaged" | "failed"; reason: string; bytesDone: number };

export interface WriteListener extends Pick<Progress, "advance"> {
  ended(job: WriteJob, result: WriteResult): void;
}

export async function writeFiles(
  source: ContentSource,
  target: Pick<Target, "beginFile" | "finishFile">,
  jobs: AsyncIterable<WriteJob>,
  listener: WriteListener,
): Promise<void> {
  // One file is open at a time, from when its bytes arrive: thousands may be on their way.
  let open: { job: WriteJob; file: TempFile } | undefined;
  let written = 0;
  const fileOf = (job: WriteJob): TempFile => (open ??= { job, file: target.beginFile(job) }).file;
  const end = (job: WriteJob, result: WriteResult): void => {
    open = undefined;
    written = 0;
    listener.ended(job, result);
  };
  try {
    await downloadAll(source, jobs, {
      write(job, bytes, offset) {
        written += bytes.length;
        listener.advance(0, bytes.length);
        return fileOf(job).write(bytes, offset);
      },
      finish: (job) =>
        end(job, { outcome: "written", warnings: target.finishFile(fileOf(job), job) }),
      fail(job, error) {
        open?.file.discard();
        const outcome = hasCode(error, "damaged") ? "damaged" : "failed";
        end(job, { outcome, reason: causeOf(error), bytesDone: job.from + written });
      },
    });
  } finally {
    if (open && open.job.entry.size >= MIN_RESUMED_BYTES) open.file[Symbol.dispose]();
    else open?.file.discard();
  }
}
