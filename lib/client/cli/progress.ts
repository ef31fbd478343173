import { SECOND } from "../../core/limits.ts";
import { counted, printable } from "../../core/text.ts";
import { formatDuration, formatSize } from "../../core/units.ts";
import { printStderr, writeStderr } from "../../system/program.ts";
import type { Progress, Reporter } from "../content/progress.ts";

/** Smooth to the eye, and work that ends sooner shows nothing. */
const BAR_INTERVAL_MS = 200;
/** Rare enough for a log. */
const LINE_INTERVAL_MS = 5 * SECOND;
const MIN_BAR_COLUMNS = 8;
const MAX_BAR_COLUMNS = 30;

interface Amount {
  files: number;
  bytes: number;
}

export interface ProgressState {
  verb: string;
  done: Amount;
  expected: Amount;
  elapsedMs: number;
}

export const STDERR_REPORTER: Reporter = {
  log: printStderr,
  startProgress: (verb) => new StderrProgress(verb),
};

/** For one of several folders. */
export function reporterFor(name: string): Reporter {
  return {
    log: (line) => printStderr(`${name}: ${line}`),
    startProgress: (verb) => new StderrProgress(`${verb} ${printable(name)}`),
  };
}

/** Shows long work on standard error: a bar on a terminal, plain lines elsewhere. */
class StderrProgress implements Progress, Disposable {
  readonly log = printStderr;
  readonly #done: Amount = { files: 0, bytes: 0 };
  readonly #expected: Amount = { files: 0, bytes: 0 };
  readonly #onTerminal = Deno.stderr.isTerminal();
  readonly #interval = this.#onTerminal ? BAR_INTERVAL_MS : LINE_INTERVAL_MS;
  readonly #startedAt = performance.now();
  #shownAt = this.#startedAt;

  constructor(private readonly verb: string) {}

  expect(files: number, bytes: number): void {
    this.#expected.files += files;
    this.#expected.bytes += bytes;
    this.#showIfDue();
  }

  advance(files: number, bytes: number): void {
    this.#done.files += files;
    this.#done.bytes += bytes;
    this.#showIfDue();
  }

  // No timer: it could not fire during synchronous work, and would fill a log during an outage.
  #showIfDue(): void {
    const now = performance.now();
    if (now - this.#shownAt < this.#interval) return;
    this.#shownAt = now;
    const elapsedMs = now - this.#startedAt;
    const state = { verb: this.verb, done: this.#done, expected: this.#expected, elapsedMs };
    if (this.#onTerminal) writeStderr(`\r${progressBar(state, terminalColumns())}\x1b[K`);
    else printStderr(progressLine(state));
  }

  [Symbol.dispose](): void {
    if (this.#onTerminal && this.#shownAt > this.#startedAt) writeStderr("\r\x1b[K");
  }
}

export function progressLine(state: ProgressState): string {
  return `${state.verb}: ${figures(state).join(", ")}`;
}

/** Leaves the last column free, where a terminal would wrap. Short of room, it drops figures. */
export function progressBar(state: ProgressState, columns: number): string {
  const shown = figures(state);
  const room = (): number => columns - 1 - `${state.verb} [] ${shown.join(" ")}`.length;
  while (room() < MIN_BAR_COLUMNS && shown.length > 1) shown.shift();
  const width = Math.max(Math.min(room(), MAX_BAR_COLUMNS), 0);
  const bar = "#".repeat(Math.floor(width * fractionDone(state))).padEnd(width, "-");
  return `${state.verb} [${bar}] ${shown.join(" ")}`.slice(0, Math.max(columns - 1, 0));
}

function figures(state: ProgressState): string[] {
  const { done, expected, elapsedMs } = state;
  const fraction = fractionDone(state);
  const countsFiles = expected.files > 0 || done.files > 0 || expected.bytes === 0;
  const files = counted(Math.max(expected.files, done.files), "file");
  return [
    ...countsFiles ? [`${counted(done.files, "").split(" ")[0]}/${files}`] : [],
    `${formatSize(done.bytes)}/${formatSize(Math.max(expected.bytes, done.bytes))}`,
    `${formatSize(done.bytes / (elapsedMs / SECOND))}/s`,
    ...fraction > 0 ? [`${formatDuration(elapsedMs / fraction - elapsedMs)} left`] : [],
  ];
}

function fractionDone({ done, expected }: ProgressState): number {
  const unit = expected.bytes > 0 ? "bytes" : "files";
  return expected[unit] > 0 ? Math.min(Math.max(done[unit] / expected[unit], 0), 1) : 0;
}

function terminalColumns(): number {
  try {
    return Deno.consoleSize().columns || 80;
  } catch {
    return 80;
  }
}
