import { type ErrorCode, hasCode, LarderError } from "../../../core/errors.ts";
import type { Verification } from "../../../core/protocol.ts";
import { pause } from "../../../core/scheduling.ts";
import { counted, printable, quoted } from "../../../core/text.ts";
import { formatLocalTime, withLocalTimes } from "../../../core/times.ts";
import { formatSize } from "../../../core/units.ts";
import { EXIT, printStderr } from "../../../system/program.ts";
import { type ClientContext, printResult } from "../context.ts";

const POLL_MS = 250;
/** A server that restarts more often than this may be brought down by the verify itself. */
const MAX_STARTS = 5;

/** Has the server read every chunk, and names the versions that are damaged. */
export async function runVerify(context: ClientContext): Promise<void> {
  const found = await verifyToEnd(context);
  printResult(context, found, findingLines(found).map(printable).join("\n"));
  if (found.error) {
    const { code, message, hint } = found.error;
    throw new LarderError(code as ErrorCode, `The verify could not finish. ${message}`, hint);
  }
  if (found.damagedCount > 0) Deno.exitCode = EXIT.failed;
}

async function verifyToEnd(context: ClientContext): Promise<Verification> {
  for (let starts = 0; starts < MAX_STARTS; starts++) {
    if (starts > 0) printStderr("The server restarted, so the verify begins again.");
    const found = await follow(context, await context.api.verification({ start: true }));
    if (found) return found;
  }
  throw new LarderError(
    "unavailable",
    `The verify could not finish: the server restarted ${MAX_STARTS} times.`,
    "Look for the cause in the server's log, and verify again.",
  );
}

/** Shows progress up to the end. Gives nothing if the server stopped before that. */
async function follow(
  { api, reporter, signal }: ClientContext,
  found: Verification,
): Promise<Verification | undefined> {
  using progress = reporter.startProgress("Verifying");
  progress.expect(0, found.totalBytes);
  for (let shown = 0; found.running || found.error?.code === "unavailable";) {
    progress.advance(0, found.bytes - shown);
    shown = found.bytes;
    await pause(POLL_MS, signal);
    if (!found.running) return undefined;
    try {
      found = await api.verification();
    } catch (error) {
      if (hasCode(error, "not-found")) return undefined;
      throw error;
    }
  }
  return found;
}

function findingLines(found: Verification): string[] {
  const { damaged, damagedCount, repaired } = found;
  const unnamed = damagedCount - damaged.length;
  const read = `Read ${counted(found.chunks, "chunk")} (${formatSize(found.bytes)})`;
  const verdict = damagedCount > 0
    ? `${counted(damagedCount, "version is", "versions are")} damaged`
    : "nothing is damaged";
  return [
    ...damaged.map(damageLine),
    ...unnamed > 0 ? [`And ${counted(unnamed, "other damaged version")}.`] : [],
    ...found.notes.map(withLocalTimes),
    ...repaired > 0
      ? [`Repaired ${counted(repaired, "fault")}. Check the disk where each was.`]
      : [],
    found.error ? `${read}, which is not all.` : `${read}: ${verdict}.`,
    ...remedies(damaged),
  ];
}

function damageLine(entry: Verification["damaged"][number]): string {
  const { path, version, current, backedUpAt } = entry;
  return `Damaged: ${quoted(path)}, version ${version} (${current ? "current" : "earlier"}), ` +
    `backed up ${formatLocalTime(backedUpAt, { exact: true })}${
      entry.missing ? "; its bytes are missing" : ""
    }`;
}

function remedies(damaged: Verification["damaged"]): string[] {
  const advice = damaged.map(({ current, synced }) => {
    if (!current) return "To repair an earlier version, upload a copy of it, under any name.";
    return synced
      ? "To repair a synced file, run sync on its folder. A watching sync does so by itself."
      : "To repair an uploaded file, upload it again.";
  });
  return advice.length > 0 ? [...new Set(advice), "Check the server's disk, too."] : [];
}
