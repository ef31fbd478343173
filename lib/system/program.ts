/** What both programs do alike: parse arguments, print, stop on a signal, end with a status. */
import { Command, CommanderError, InvalidArgumentError } from "commander";
import { causeOf, LarderError, systemCode } from "../core/errors.ts";
import { RELEASE } from "../core/release.ts";
import { printable } from "../core/text.ts";
import { takeVariablesFile } from "./service/variables.ts";
import { withLocalTimes } from "../core/times.ts";

export const EXIT = { done: 0, failed: 1, usage: 2, leftOut: 3 } as const;

const UNEXPECTED_ERROR_HINT =
  "Mend the cause and run the command again. LARDER_DEBUG=1 shows where it arose.";

const utf8 = new TextEncoder();

export function writeAll(to: { writeSync(bytes: Uint8Array): number }, bytes: Uint8Array): void {
  for (let written = 0; written < bytes.length;) written += to.writeSync(bytes.subarray(written));
}

/** Why standard output takes no more results. */
let outputFailure: unknown;

/**
 * Prints a result on standard output. The caller escapes users' text. It gives false instead of
 * throwing, so that a command ends with its true status even if nobody reads what it says.
 */
export function print(line: string): boolean {
  try {
    if (outputFailure === undefined) writeAll(Deno.stdout, utf8.encode(`${line}\n`));
  } catch (error) {
    outputFailure = error;
  }
  return outputFailure === undefined;
}

/** A closed or full log must never stop a backup. The next line is tried again. */
function writeToLog(stream: typeof Deno.stdout, text: string): void {
  try {
    writeAll(stream, utf8.encode(text));
  } catch { /* There is nowhere left to say so. */ }
}

/** Prints a line of a program that runs until it is stopped, whose standard output is a log. */
export function printLog(line: string): void {
  writeToLog(Deno.stdout, `${line}\n`);
}

export function writeStderr(text: string): void {
  writeToLog(Deno.stderr, text);
}

/** Prints one line of progress or log on standard error, with its times in this machine's zone. */
export function printStderr(line: string): void {
  writeStderr(`${Deno.stderr.isTerminal() ? "\r\x1b[K" : ""}${printable(withLocalTimes(line))}\n`);
}

export function newProgram(name: string): Command {
  return new Command(name)
    .version(RELEASE, "-V, --version", "print the version")
    .helpOption("-h, --help", "show this help")
    .showHelpAfterError("Add --help to see the usage.")
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ writeOut: (text) => print(text.replace(/\n$/, "")), writeErr: writeStderr })
    .exitOverride();
}

export function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join("\n")}`;
}

/** Lets commander name the flag in a parser's complaint. */
export function flagParser<Value>(parse: (text: string) => Value): (text: string) => Value {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw error instanceof LarderError
        ? new InvalidArgumentError(`${error.message} ${error.hint}`)
        : error;
    }
  };
}

/** Aborts at the first SIGINT or SIGTERM. A later one ends the process at once. */
export function stopSignal(): AbortSignal {
  const stop = new AbortController();
  let stoppedAt = 0;
  const signals: Deno.Signal[] = ["SIGINT", Deno.build.os === "windows" ? "SIGBREAK" : "SIGTERM"];
  for (const signal of signals) {
    Deno.addSignalListener(signal, () => {
      // Launchers pass on the Ctrl-C that the terminal has already sent, so one press comes twice.
      if (stoppedAt > 0 && Date.now() - stoppedAt > 500) Deno.exit(EXIT.failed);
      stoppedAt ||= Date.now();
      stop.abort(new LarderError("interrupted", "Stopped.", "Run the same command to go on."));
    });
  }
  return stop.signal;
}

/**
 * The runtime overrides the disposition that `nohup` sets. What `nohup` also does is to take the
 * output off the terminal, so that is the sign by which a program knows to outlive it.
 */
function outliveTerminal(): void {
  if (Deno.build.os === "windows" || Deno.stdout.isTerminal() || Deno.stderr.isTerminal()) return;
  Deno.addSignalListener("SIGHUP", () => {});
}

/** Runs the command line and exits. A command sets `Deno.exitCode` for any status but "done". */
export async function runProgram(program: Command): Promise<never> {
  outliveTerminal();
  try {
    await program.parseAsync(takeVariablesFile(Deno.args), { from: "user" });
    // A broken pipe is a reader, such as `head`, that has seen enough.
    if (outputFailure && !(outputFailure instanceof Deno.errors.BrokenPipe)) {
      throw new LarderError(
        "local-file",
        `The command has ended, but its output could not be written: ${causeOf(outputFailure)}.`,
        "Send the output somewhere else, or free some space there.",
      );
    }
  } catch (error) {
    Deno.exitCode = report(error);
  }
  Deno.exit();
}

function report(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.done : EXIT.usage;
  // The reader of a file that goes to standard output has seen enough.
  if (error instanceof Deno.errors.BrokenPipe) return EXIT.done;
  if (error instanceof LarderError) {
    printStderr(`error: ${error.message}`);
    printStderr(error.hint);
    return error.code === "usage" ? EXIT.usage : EXIT.failed;
  }
  printStderr(`error: ${systemCode(error) ? (error as Error).message : causeOf(error)}`);
  if (Deno.env.get("LARDER_DEBUG")) writeStderr(`${(error as Error).stack}\n`);
  else printStderr(UNEXPECTED_ERROR_HINT);
  return EXIT.failed;
}
