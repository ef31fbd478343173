/** What other commands ask of a running client. */
import { type ErrorCode, LarderError } from "../../../core/errors.ts";
import { SECOND } from "../../../core/limits.ts";
import type { TreePath } from "../../../core/paths.ts";
import { quoted } from "../../../core/text.ts";
import {
  type Folder,
  type FolderContext,
  FolderLocked,
  type FolderOptions,
  openFolder,
} from "../folder.ts";
import type { PassSummary } from "../pass.ts";
import { Conversation, runningClients } from "./mailbox.ts";

/** A busy client looks at its mailbox late, but not this late. */
const TAKEN_WITHIN_MS = 10 * SECOND;

/** What a client is doing about one folder. */
export interface Activity {
  folder: string;
  /** Absent until the folder has been opened. */
  root?: string;
  remote?: TreePath;
  state: "starting" | "backing-up" | "waiting" | "up-to-date" | "failing" | "paused";
  /** The same in a sentence, with the reason. */
  detail: string;
  /** The first of the paths that have yet to rest. */
  waitingFor?: string[];
  pid: number;
}

/** With what only other commands need to know. */
export interface RunnerState extends Activity, Pick<FolderOptions, "exclude" | "before" | "after"> {
  watches: boolean;
  server: string;
  store?: string;
}

export interface PassQuestion extends Pick<FolderOptions, "allowEmpty" | "takeOver"> {
  type: "pass";
  folder: string;
}

/** "pause" has the client let go of the folder for as long as the asker waits. */
export type Question = { type: "state" } | PassQuestion | { type: "pause"; folder: string };

export interface Answer {
  states?: RunnerState[];
  log?: string;
  summary?: PassSummary;
  error?: { code: ErrorCode; message: string; hint: string };
}

type Context = Pick<FolderContext, "stateDirectory" | "signal">;
type Running = RunnerState & { mailbox: string };

/** The folders of all running clients. Each client first takes up the present settings. */
export async function runningFolders(
  { stateDirectory, signal }: Context,
): Promise<Running[]> {
  const answered = await Promise.all(
    runningClients(stateDirectory).map(async (mailbox) => {
      using conversation = new Conversation<Question, Answer>(mailbox, { type: "state" });
      for await (const { states = [] } of conversation.answers(TAKEN_WITHIN_MS, signal)) {
        return states.map((state) => ({ ...state, mailbox }));
      }
      return [];
    }),
  );
  return answered.flat();
}

/** Nothing if the folder is held by a single pass, a restore, or a client of release 0.1. */
async function watcherOf(context: Context, locked: FolderLocked): Promise<Running | undefined> {
  return (await runningFolders(context)).find(({ root, remote, watches }) =>
    watches && root === locked.root && remote === locked.remote
  );
}

/** Has the client that holds a folder make a pass now. `typed` is what this command was given. */
export async function passByRunningClient(
  context: FolderContext,
  locked: FolderLocked,
  typed: FolderOptions,
): Promise<PassSummary> {
  const watcher = await watcherOf(context, locked);
  if (!watcher) throw locked;
  const other = await whatDiffers(context, watcher, typed);
  if (other) {
    throw new LarderError(
      "locked",
      `A running client backs up ${quoted(locked.root)} with another ${other}.`,
      "Leave that out here. To change it, use `larder add`, or stop that client first.",
    );
  }
  const { allowEmpty, takeOver } = typed;
  const question = { type: "pass", folder: watcher.folder, allowEmpty, takeOver } as const;
  using conversation = new Conversation<Question, Answer>(watcher.mailbox, question);
  for await (const answer of conversation.answers(TAKEN_WITHIN_MS, context.signal)) {
    const { log, summary, error } = answer;
    if (log) context.reporter.log(log);
    if (error) throw new LarderError(error.code, error.message, error.hint);
    if (summary) return summary;
  }
  throw new LarderError(
    "interrupted",
    "The running client ended before its pass did.",
    "Run the same command again.",
  );
}

/** Its pass must not be reported as one that it is not. */
async function whatDiffers(
  { api }: FolderContext,
  watcher: RunnerState,
  typed: FolderOptions,
): Promise<string | undefined> {
  if (typed.exclude.some((each) => !watcher.exclude.includes(each))) return "--exclude";
  for (const when of ["before", "after"] as const) {
    if (typed[when] !== undefined && typed[when] !== watcher[when]) return `--${when}`;
  }
  const isSame = api.connection.url === watcher.server ||
    (await api.status()).store === watcher.store;
  return isSame ? undefined : "--server";
}

/** Opens a folder. A running client that has it pauses until the result is disposed. */
export async function borrowFolder(
  context: FolderContext,
  path: string,
  options: FolderOptions,
): Promise<Folder> {
  try {
    return openFolder(context, path, options);
  } catch (error) {
    const watcher = error instanceof FolderLocked && await watcherOf(context, error);
    if (!watcher) throw error;
    using cleanup = new DisposableStack();
    const question = { type: "pause", folder: watcher.folder } as const;
    const conversation = cleanup.use(new Conversation<Question, Answer>(watcher.mailbox, question));
    // Any answer will do, and so will the client's end.
    await conversation.answers(TAKEN_WITHIN_MS, context.signal).next();
    const folder = openFolder(context, path, options);
    cleanup.defer(folder[Symbol.dispose]);
    const held = cleanup.move();
    return Object.assign(folder, { [Symbol.dispose]: () => held.dispose() });
  }
}
