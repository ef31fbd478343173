/** `recover`: a new computer gets the folders of an old one, and goes on with their history. */
import { homedir } from "node:os";
import { join } from "node:path";
import { asLarderError, hasCode, LarderError } from "../../../core/errors.ts";
import { isWithin, nameOf, parentOf, parseTypedPath, type TreePath } from "../../../core/paths.ts";
import type { FolderStatus } from "../../../core/protocol.ts";
import { commandLine, counted, quoted } from "../../../core/text.ts";
import { formatSize } from "../../../core/units.ts";
import { EXIT, printStderr } from "../../../system/program.ts";
import { addByTakingOver } from "../../backup/adding.ts";
import { takeOverCommand } from "../../backup/moved.ts";
import { readSettings } from "../../backup/settings.ts";
import { localPathProblem } from "../../fs/platform.ts";
import { restore } from "../../restore/restore.ts";
import { type ClientContext, printResult } from "../context.ts";
import { agrees } from "../prompts.ts";
import { printRestored } from "../restore_output.ts";
import { resolveTime } from "../typed_moments.ts";
import { parseTarget } from "../typed_paths.ts";
import { sayWhatIsNext } from "./add.ts";

/** A home directory on any system, and what lies below it. */
const IN_HOME = /^(?:\/home\/[^/]+|\/root|(?:[a-z]:)?\/Users\/[^/]+)(?:\/(.*))?$/is;

interface Move extends FolderStatus {
  target: string;
}

export async function runRecover(
  context: ClientContext,
  device: string | undefined,
  flags: { into?: string; at?: string; dryRun?: boolean },
): Promise<void> {
  const home = flags.into === undefined ? homedir() : parseTarget(flags.into);
  const at = await resolveTime(context, flags.at);
  const moves = placed(await foldersOf(context, device), home);
  for (const { path, target, files, bytes } of moves) {
    const line = `${quoted(path)} goes to ${quoted(target)}: ${counted(files, "file")}, ${
      formatSize(bytes)
    }.`;
    if (flags.dryRun) printResult(context, { remote: path, folder: target, files, bytes }, line);
    else printStderr(line);
  }
  if (flags.dryRun) return;
  const question = "Restore these, and back them up from this computer from now on?";
  const hint = "To choose another directory, add --into.";
  if (Deno.stdin.isTerminal() && !await agrees(question, context.signal, hint)) return;
  const added: string[] = [];
  let hasFailed = false;
  for (const move of moves) {
    try {
      if (await recoverOne(context, move, at)) added.push(move.target);
    } catch (error) {
      if (hasCode(error, "interrupted", "unreachable")) throw error;
      const { message, hint } = asLarderError(error);
      printStderr(`error: ${quoted(move.path)} was not recovered. ${message} ${hint}`);
      hasFailed = true;
    }
  }
  if (hasFailed) Deno.exitCode = EXIT.failed;
  if (added.length === 0) return;
  printStderr(
    "Flags such as --exclude and --before stayed on the old computer. `larder add` sets them again.",
  );
  await sayWhatIsNext(context, added);
}

async function foldersOf(
  { api }: ClientContext,
  device: string | undefined,
): Promise<FolderStatus[]> {
  const active = (await api.status()).folders.filter(({ retired }) => !retired);
  const devices = [...new Set(active.map(({ path }) => parentOf(path) || path))];
  const { prefix } = await api.whoami();
  const chosen = device === undefined
    ? prefix || (devices.length === 1 && devices[0])
    : parseTypedPath(device);
  const folders = chosen ? active.filter(({ path }) => isWithin(path, chosen)) : [];
  if (folders.length > 0) return folders;
  if (devices.length === 0) {
    const hint = "Log in with the token of the old computer, or with the admin's.";
    throw new LarderError("not-found", "This token reaches no folder that is backed up.", hint);
  }
  throw new LarderError(
    "usage",
    chosen
      ? `No folder is backed up under ${quoted(chosen)}.`
      : "Several computers are backed up here.",
    `Name one of ${devices.map(quoted).join(", ")}.`,
  );
}

/** The server does not choose where files are written: each folder goes below the one directory. */
function placed(folders: FolderStatus[], home: string): Move[] {
  const slashed = ({ source }: FolderStatus): string => source.replaceAll("\\", "/");
  const usualPlace = (folder: FolderStatus): string => {
    const [found, inHome = ""] = IN_HOME.exec(slashed(folder)) ?? [];
    const outer = folders.find((each) => slashed(folder).startsWith(`${slashed(each)}/`));
    const below = found
      ? inHome
      : outer && usualPlace(outer) + slashed(folder).slice(slashed(outer).length);
    return below === undefined || localPathProblem(below, Deno.build.os)
      ? nameOf(folder.path)
      : below;
  };
  const usual = folders.map(usualPlace);
  return folders.map((folder, at) => {
    const isShared = usual.indexOf(usual[at]) !== usual.lastIndexOf(usual[at]);
    const below = isShared ? folder.path : usual[at];
    if (localPathProblem(below, Deno.build.os)) throw unusableName(folder.path);
    return { ...folder, target: join(home, below).replace(/(?<=.)[/\\]$/, "") };
  });
}

function unusableName(path: TreePath): LarderError {
  return new LarderError(
    "local-file",
    `This system cannot hold the name of ${quoted(path)}.`,
    "Restore each folder to a place that you name, and add it with --take-over.",
  );
}

/** A folder that lacks anything is not taken over, since its first pass would record that as deleted. */
async function recoverOne(
  context: ClientContext,
  { path, target }: Move,
  at?: string,
): Promise<boolean> {
  if (
    readSettings(context.stateDirectory)?.some(({ folder, as }) => folder === target && as === path)
  ) {
    const undelete = commandLine("undelete", [target]);
    printStderr(`${quoted(target)} is backed up from here already. If it lacks files: ${undelete}`);
    return true;
  }
  const startedAt = performance.now();
  const counts = await Promise.try(async () => {
    using progress = context.reporter.startProgress("Restoring");
    return await restore(context, { remote: path, target, at, ownersByName: true }, progress);
  });
  printRestored(context, counts, { path, target, startedAt });
  if (counts.kept + counts.damaged + counts.failed > 0) {
    printStderr(`${quoted(target)} differs from its backup, so it is not backed up from here yet.`);
    if (counts.kept > 0) {
      const flags = [...at ? ["--at", at] : [], "--overwrite"];
      printStderr(`To replace what differs: ${commandLine("restore", [path, target], flags)}`);
    }
    printStderr(`To go on with it as it is: ${takeOverCommand(target, path)}`);
    return false;
  }
  await addByTakingOver(context, { folder: target, as: path, exclude: [] });
  return true;
}
