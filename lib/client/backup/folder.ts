/** A folder that is being backed up: where it is, where it goes, and who owns that place. */
import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { causeOf, hasCode, LarderError, systemCode } from "../../core/errors.ts";
import { ANY_FILE, type FileRules } from "../../core/file_rules.ts";
import { parseTypedPath, ROOT, type TreePath } from "../../core/paths.ts";
import type { BeginPass, Claim } from "../../core/protocol.ts";
import { nearest } from "../../core/spelling.ts";
import { quoted } from "../../core/text.ts";
import { userPath } from "../../system/user_folders.ts";
import type { ChunkCodec } from "../content/codec.ts";
import type { Reporter } from "../content/progress.ts";
import { folderName, withSlashes } from "../fs/platform.ts";
import { escaped } from "../fs/raw_paths.ts";
import { Source, Unreadable } from "../fs/source.ts";
import { namesIn, statOrNothing } from "../fs/stat.ts";
import type { Api } from "../remote/api.ts";
import { earlierHostName, ownerOf } from "./claim.ts";
import { UnmatchedPatterns } from "./exclusions.ts";
import { readNote } from "./notes.ts";
import { Room } from "./room.ts";
import { FolderState, stateFile } from "./state.ts";
import { patternFor } from "./typed_patterns.ts";

interface Commands {
  before?: string;
  after?: string;
}

export interface FolderOptions extends Commands {
  as?: string;
  /** From `prefixFor`. Takes the host name's place when `as` is absent. */
  prefix?: TreePath;
  exclude: string[];
  /** It is not known what the folder excludes, so no path is sent that the server lacks. */
  onlyKnown?: boolean;
  allowEmpty?: boolean;
  dryRun?: boolean;
  takeOver?: boolean;
}

export interface FolderContext {
  api: Api;
  codec: ChunkCodec;
  reporter: Reporter;
  signal: AbortSignal;
  /** Absolute. An open folder has its real path. */
  stateDirectory: string;
}

export interface Folder extends FolderContext, Disposable {
  /** As the user named it, made absolute. It may lead through symlinks. */
  given: string;
  source: Source;
  state: FolderState;
  claim: Claim;
  exclude: string[];
  /** Those among them that are new. */
  unmatched: UnmatchedPatterns;
  onlyKnown?: boolean;
  allowEmpty: boolean;
  /** Cleared once it is used, so that two watching clients cannot take turns. */
  takeOver: boolean;
  /** As the server last told them. */
  fileRules: FileRules;
  room: Room;
  commands: Commands;
  /** What the newest restore point names as having kept changing. */
  unsettled: string[];
  isServerOld?: boolean;
  /** The longest pause between passes that the server wants, in milliseconds. */
  reportEvery?: number;
}

/** The folder that a user named: as an absolute path, as a real one, and in the tree. */
export function locateFolder(
  typed: string,
  as: string | undefined,
  prefix: TreePath = ROOT,
): { given: string; root: string; remote: TreePath } {
  // An unset variable in a script must not come to mean the current directory.
  if (typed === "") {
    throw new LarderError("usage", "FOLDER is empty.", "Name the folder to back up.");
  }
  const given = userPath(typed);
  return { given, root: realPath(given), remote: remoteFor(given, as, prefix) };
}

/** Asks for what stands in the host name's place, if anything does. A wrong path is told first. */
export async function prefixFor(
  { api, stateDirectory }: Pick<FolderContext, "api" | "stateDirectory">,
  typed: string,
  { as, waits }: { as?: string; waits: boolean },
): Promise<TreePath> {
  const { given, root } = locateFolder(typed, as);
  if (as !== undefined) return ROOT;
  checkIsFolder(root, given, true);
  const exists = existsSync(root);
  if (exists && waits) api.connection.retryForMs = "endless";
  try {
    const name = escaped(folderName(given, Deno.build.os));
    return (await api.whoami()).prefix || await earlierHostName(api, stateDirectory, root, name);
  } catch (error) {
    throw exists || hasCode(error, "interrupted") ? error : missingFolder(given);
  }
}

export function openFolder(context: FolderContext, typed: string, options: FolderOptions): Folder {
  const { given, root, remote } = locateFolder(typed, options.as, options.prefix);
  const file = stateFile(context.stateDirectory, root, remote);
  // The command before a pass may be what makes the folder.
  checkIsFolder(root, given, existsSync(file) || (!!options.before && !options.dryRun));
  if (!options.dryRun) makeStateDirectory(context.stateDirectory);
  const exclude = options.exclude.map((each) => patternFor(each, [given, root]));
  const earlier = readNote(context.stateDirectory, root, remote)?.exclude ?? [];
  const folder: Folder = {
    ...context,
    given,
    source: new Source(root),
    state: options.dryRun
      ? FolderState.copyOf(file)
      : openState(context.stateDirectory, root, remote),
    claim: { path: remote, owner: ownerOf(root, context.reporter) },
    stateDirectory: realPath(context.stateDirectory),
    exclude,
    unmatched: new UnmatchedPatterns(exclude.filter((each) => !earlier.includes(each))),
    onlyKnown: options.onlyKnown,
    allowEmpty: options.allowEmpty ?? false,
    takeOver: options.takeOver ?? false,
    fileRules: ANY_FILE,
    room: new Room(),
    commands: { before: options.before, after: options.after },
    unsettled: [],
    [Symbol.dispose]: () => folder.state[Symbol.dispose](),
  };
  return folder;
}

function openState(stateDirectory: string, root: string, remote: TreePath): FolderState {
  const state = FolderState.open(stateFile(stateDirectory, root, remote));
  if (state) return state;
  throw new FolderLocked(root, remote);
}

export class FolderLocked extends LarderError {
  constructor(readonly root: string, readonly remote: TreePath) {
    super(
      "locked",
      `Another sync is already backing up ${quoted(root)} as ${quoted(remote)}.`,
      "Let it run, or stop it first.",
    );
  }
}

export function claimOf({ claim, source, takeOver }: Folder): BeginPass {
  return { ...claim, host: Deno.hostname(), source: source.root, takeOver };
}

/** The directory that the folder's path now leads to, if that is another one. */
export function newRootOf({ given, source }: Folder): string | undefined {
  const root = statOrNothing(given)?.isDirectory ? realPath(given) : source.root;
  return root === source.root ? undefined : root;
}

export function moveFolder(folder: Folder, root: string): void {
  const state = openState(folder.stateDirectory, root, folder.claim.path);
  folder.state[Symbol.dispose]();
  folder.state = state;
  folder.source.root = root;
  folder.claim = { path: folder.claim.path, owner: ownerOf(root, folder.reporter) };
}

/** A path that cannot be read is left out, but the folder itself cannot be. */
export function asFolderError(root: string, error: unknown): unknown {
  return error instanceof Unreadable ? unreadableFolder(root, error.message) : error;
}

function unreadableFolder(path: string, reason: string): LarderError {
  return new LarderError(
    "local-file",
    `Cannot read the folder ${quoted(path)}: ${reason}.`,
    "Check the path and its permissions.",
  );
}

export function remoteFor(
  folder: string,
  as: string | undefined,
  prefix: TreePath = ROOT,
): TreePath {
  const { os } = Deno.build;
  if (as === undefined && prefix !== ROOT) {
    return parseTypedPath(`${prefix}/${escaped(folderName(folder, os))}`);
  }
  const typed = as === undefined
    ? `${Deno.hostname()}/${folderName(folder, os)}`
    : withSlashes(as, os);
  const remote = parseTypedPath(escaped(typed));
  if (remote !== ROOT) return remote;
  throw new LarderError(
    "usage",
    "A folder cannot be backed up as the root of the tree.",
    "Give --as a name, such as laptop/Documents.",
  );
}

/** A folder that is gone keeps the real path that it had, so that its state is still found. */
export function realPath(path: string): string {
  try {
    return Deno.realPathSync(path);
  } catch (error) {
    if (error instanceof Deno.errors.InvalidData) {
      throw new LarderError(
        "local-file",
        `Cannot use the folder ${quoted(path)}: a name in its real path is not UTF-8.`,
        "Rename that directory, or give one above it. Names inside the folder may be any bytes.",
      );
    }
    if (systemCode(error) !== "ENOENT" || dirname(path) === path) {
      throw unreadableFolder(path, causeOf(error));
    }
    return join(realPath(dirname(path)), basename(path));
  }
}

/** Whether a folder that was backed up may be gone is for the pass to decide. */
export function checkIsFolder(root: string, given: string, wasBackedUp: boolean): void {
  const stat = statOrNothing(root);
  if (!stat && !wasBackedUp) throw missingFolder(given);
  if (stat && !stat.isDirectory) {
    throw new LarderError(
      "local-file",
      `${quoted(given)} is not a folder.`,
      "Give the folder that holds it.",
    );
  }
}

export function missingFolder(path: string): LarderError {
  const meant = nearest(basename(path), namesIn(dirname(path)));
  const isOther = meant && meant !== basename(path);
  return new LarderError(
    "local-file",
    `The folder ${quoted(path)} does not exist.`,
    (isOther ? `Did you mean ${quoted(join(dirname(path), meant))}? ` : "Check the path. ") +
      "If the folder is on another disk, mount that first.",
  );
}

export function makeStateDirectory(path: string): void {
  try {
    Deno.mkdirSync(path, { recursive: true, mode: 0o700 });
  } catch (error) {
    throw new LarderError(
      "local-file",
      `Cannot make the state directory ${quoted(path)}: ${causeOf(error)}.`,
      "Choose a directory that you can write to with --state.",
    );
  }
}
