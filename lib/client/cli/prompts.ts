/** What a command asks of a person at a terminal, or reads from a pipe. */
import { LarderError } from "../../core/errors.ts";
import { KiB } from "../../core/limits.ts";
import { decodeTypedText } from "../../core/text.ts";
import { EXIT, printStderr, writeStderr } from "../../system/program.ts";
import { abortable } from "../fs/abort.ts";

/** Far more than a token and a "yes". */
const MAX_INPUT_BYTES = 16 * KiB;
const YES_OR_NO = /^(y|yes|n|no)$/i;
const KEY = { interrupt: 3, end: 4, backspace: 8, lineFeed: 10, enter: 13, kill: 21, delete: 127 };

export interface Prompter {
  confirm(question: string): Promise<boolean>;
  /** Gives nothing if there is no answer. */
  secret(prompt: string): Promise<string | undefined>;
}

export function openPrompter(): Prompter {
  return Deno.stdin.isTerminal() ? terminalPrompter() : pipePrompter();
}

/** For the last question before a change. A no is no error, but the command has not done its work. */
export async function agrees(question: string, signal: AbortSignal, hint = ""): Promise<boolean> {
  if (await abortable(openPrompter().confirm(question), signal)) return true;
  printStderr(`Nothing was changed. ${hint}`.trim());
  Deno.exitCode = EXIT.failed;
  return false;
}

/** The answer and the token are a line each, in either order. */
function pipePrompter(): Prompter {
  const bytes = new Uint8Array(MAX_INPUT_BYTES);
  let length = 0;
  let hasEnded = false;
  // Reads no further than it must, since the writer may keep the pipe open.
  const find = async (isWanted: (line: string) => boolean): Promise<string | undefined> => {
    while (true) {
      const lines = decodeTypedText(bytes.subarray(0, length))?.split("\n") ?? [];
      if (!hasEnded) lines.pop();
      const found = lines.map((line) => line.trim()).find((line) => line && isWanted(line));
      if (found || hasEnded) return found;
      const count = await Deno.stdin.read(bytes.subarray(length));
      length += count ?? 0;
      hasEnded = !count;
    }
  };
  return {
    confirm: async () => /^y/i.test(await find((line) => YES_OR_NO.test(line)) ?? ""),
    secret: () => find((line) => !YES_OR_NO.test(line)),
  };
}

function terminalPrompter(): Prompter {
  return {
    async confirm(question) {
      writeStderr(`${question} [y/N] `);
      return /^y(es)?$/i.test(await typedLine());
    },
    async secret(prompt) {
      Deno.stdin.setRaw(true);
      try {
        writeStderr(`${prompt}: `);
        return await typedLine() || undefined;
      } finally {
        Deno.stdin.setRaw(false);
        writeStderr("\n");
      }
    },
  };
}

/** A terminal that does not echo does no editing either. */
async function typedLine(): Promise<string> {
  const typed: number[] = [];
  const key = new Uint8Array(1);
  while (await Deno.stdin.read(key) && ![KEY.lineFeed, KEY.enter, KEY.end].includes(key[0])) {
    if (key[0] === KEY.interrupt) {
      throw new LarderError("interrupted", "Stopped.", "Nothing was saved.");
    }
    if (key[0] === KEY.backspace || key[0] === KEY.delete) typed.pop();
    else if (key[0] === KEY.kill) typed.length = 0;
    else typed.push(key[0]);
  }
  return new TextDecoder().decode(Uint8Array.from(typed)).trim();
}
