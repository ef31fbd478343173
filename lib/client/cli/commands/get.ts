import { existsSync } from "node:fs";
import { join, sep } from "node:path";
import { causeOf, hasCode, LarderError } from "../../../core/errors.ts";
import { nameOf, type TreePath } from "../../../core/paths.ts";
import type { Entry } from "../../../core/protocol.ts";
import { quoted } from "../../../core/text.ts";
import { formatDuration, formatSize } from "../../../core/units.ts";
import { EXIT, print, printStderr } from "../../../system/program.ts";
import { userPath } from "../../../system/user_folders.ts";
import { realPath } from "../../backup/folder.ts";
import { LOCAL_FILE_SYSTEM } from "../../fs/file_system.ts";
import { nameProblem } from "../../fs/platform.ts";
import { plainPath } from "../../fs/raw_paths.ts";
import { LOG_SUFFIXES } from "../../fs/sqlite_files.ts";
import { statOrNothing } from "../../fs/stat.ts";
import { findFile, get, type VersionSelector } from "../../restore/get.ts";
import { standInNotice } from "../../restore/report.ts";
import { type ClientContext, jsonLine } from "../context.ts";
import { resolveTime } from "../typed_moments.ts";
import { locate, parseTarget, withUndeleteHint } from "../typed_paths.ts";

const STANDARD_OUTPUT = "-";

/** Fetches one file, and replaces what the target held as `cp` would. */
export async function runGet(
  context: ClientContext,
  typed: string,
  file = ".",
  flags: VersionSelector & { connections: number },
): Promise<void> {
  if (file !== "-") parseTarget(file);
  const selector = { version: flags.version, at: await resolveTime(context, flags.at) };
  const located = await locate(context, typed);
  const target = targetOf(file, located.remote);
  const isStdout = target === STANDARD_OUTPUT;
  if (located.place && !isStdout) refuseOwnPlace(typed, target);
  const find = (onNotice?: (notice: string) => void) =>
    withUndeleteHint(
      context,
      located,
      () => findFile(context.api, located.remote, selector, onNotice),
    );
  const startedAt = performance.now();
  // A file that is there may be all that is left of the newer version, so the older never replaces it.
  const takesStandIn = flags.at === undefined && flags.version === undefined &&
    (isStdout || !existsSync(target));
  let standIn: Entry | undefined;
  const chosen = (found: Entry): Entry =>
    (standIn = takesStandIn && found.lastWhole
      ? { ...found.lastWhole, path: found.path }
      : undefined) ?? found;
  const { entry, fetchedBytes, warning } = await find(printStderr).then(async (found) => {
    using progress = context.reporter.startProgress("Fetching");
    const findAgain = (): Promise<Entry> => find().then(chosen);
    const options = { ...context, progress, connections: flags.connections, findAgain };
    return await get(chosen(found), isStdout ? Deno.stdout : target, options);
  }).catch((error) => {
    throw explained(error, located.remote, target);
  });
  const milliseconds = Math.round(performance.now() - startedAt);
  const { path, size, etag, version } = entry;
  if (entry.unstable) printStderr(`${quoted(path)} was changing while it was backed up.`);
  if (standIn) {
    printStderr(standInNotice(standIn));
    Deno.exitCode = EXIT.leftOut;
  }
  if (warning) printStderr(`${quoted(target)} is whole, but ${warning}.`);
  for (const log of isStdout ? [] : LOG_SUFFIXES.map((suffix) => target + suffix)) {
    if (!statOrNothing(log)?.size) continue;
    printStderr(
      `SQLite would apply ${quoted(log)} to it. For a database, use restore --overwrite.`,
    );
  }
  const line = context.json
    ? jsonLine({ path, target, size, etag, version, fetchedBytes, milliseconds })
    : `Wrote ${quoted(path)} (${formatSize(size)}) to ${describe(target)} in ` +
      `${formatDuration(milliseconds)}; ${formatSize(fetchedBytes)} fetched.`;
  (isStdout ? printStderr : print)(line);
}

/** `get plan.txt` would otherwise replace the very file, without a backup of it. */
function refuseOwnPlace(typed: string, target: string): void {
  if (!existsSync(target) || realPath(target) !== realPath(userPath(typed))) return;
  throw new LarderError(
    "usage",
    `This would replace ${quoted(target)} without backing it up first.`,
    "Use `larder restore` for that, or give another file name after it.",
  );
}

/** The name comes from what the user asked for, never from what the server answers. */
function targetOf(file: string, remote: TreePath): string {
  if (file === "-" || file === "/dev/stdout") return STANDARD_OUTPUT;
  const target = parseTarget(file);
  if (!target.endsWith(sep) && !LOCAL_FILE_SYSTEM.leadsToDirectory(target)) return target;
  const name = plainPath(nameOf(remote));
  const problem = name === undefined ? "its name is not UTF-8" : nameProblem(name, Deno.build.os);
  if (!problem) return join(target, name!);
  throw new LarderError(
    "local-file",
    `Cannot write ${quoted(remote)}: ${problem}.`,
    "Give a file name after it.",
  );
}

function describe(target: string): string {
  return target === STANDARD_OUTPUT ? "standard output" : quoted(target);
}

function explained(error: unknown, remote: TreePath, target: string): unknown {
  if (hasCode(error, "interrupted")) {
    const hint = target === STANDARD_OUTPUT
      ? "The output is incomplete. Only a `get` into a file can resume."
      : "Run the same command to resume. What has arrived is not fetched again.";
    return new LarderError("interrupted", "Stopped.", hint);
  }
  if (hasCode(error, "damaged")) {
    const hint = "An earlier version may be whole: see `versions`, and use --version.";
    return new LarderError("damaged", `Cannot get ${quoted(remote)}: ${error.message}.`, hint);
  }
  if (error instanceof LarderError || error instanceof Deno.errors.BrokenPipe) return error;
  return new LarderError(
    "local-file",
    `Cannot write ${describe(target)}: ${causeOf(error)}.`,
    "Mend the cause and run the command again.",
    { cause: error },
  );
}
