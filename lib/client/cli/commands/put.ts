import { causeOf, hasCode, LarderError } from "../../../core/errors.ts";
import { quoted } from "../../../core/text.ts";
import { formatDuration, formatSize } from "../../../core/units.ts";
import { userPath } from "../../../system/user_folders.ts";
import { put } from "../../backup/put.ts";
import { type ClientContext, printResult } from "../context.ts";

/** Stores one file, or standard input, as a new version. */
export async function runPut(
  context: ClientContext,
  file: string,
  remote: string | undefined,
  { connections }: { connections: number },
): Promise<void> {
  const startedAt = performance.now();
  try {
    const stored = await put(inputOf(file), { ...context, remote, connections });
    const milliseconds = Math.round(performance.now() - startedAt);
    const text = `Stored ${quoted(stored.path)} (${formatSize(stored.size)}) in ` +
      `${formatDuration(milliseconds)}; ${formatSize(stored.sentBytes)} sent.`;
    printResult(context, { ...stored, milliseconds }, text);
  } catch (error) {
    throw explained(error, file);
  }
}

function inputOf(file: string): string | typeof Deno.stdin {
  if (file === "-") return Deno.stdin;
  if (file === "") {
    throw new LarderError("usage", "The file name is empty.", "Give a file, or - for a pipe.");
  }
  const path = userPath(file);
  if (!Deno.statSync(path).isDirectory) return path;
  throw new LarderError(
    "local-file",
    `${quoted(file)} is a directory, and \`put\` sends one file.`,
    "Use `sync --once` for it.",
  );
}

function explained(error: unknown, file: string): unknown {
  if (hasCode(error, "interrupted")) {
    const hint = "Run the same command to resume. What the server has is not sent again.";
    return new LarderError("interrupted", "Stopped.", hint);
  }
  if (error instanceof LarderError) return error;
  return new LarderError(
    "local-file",
    `Cannot read ${file === "-" ? "standard input" : quoted(file)}: ${causeOf(error)}.`,
    "Give a file that you may read. Nothing was stored.",
    { cause: error },
  );
}
