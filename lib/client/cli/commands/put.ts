import { basename } from "node:path";
import { causeOf, hasCode, LarderError } from "../../../core/errors.ts";
import { requireAllowed } from "../../../core/file_rules.ts";
import { quoted } from "../../../core/text.ts";
import { formatDuration, formatSize } from "../../../core/units.ts";
import { print } from "../../../system/program.ts";
import { userPath } from "../../../system/user_folders.ts";
import type { ClientContext } from "../context.ts";
import { jsonLine } from "../output.ts";
import { Progress } from "../progress.ts";
import { escaped } from "../../fs/raw_paths.ts";
import { destinationOf } from "../../content/remote_file.ts";
import { sendFile, type Sending, sendStream, type SentContent } from "../../backup/put.ts";
import { abortable } from "../../fs/abort.ts";
import { Uploader } from "../../content/upload.ts";

interface Source {
  /** Standard input has none. */
  name?: string;
  send(sending: Sending): Promise<SentContent>;
}

/** Stores one file, or standard input, as a new version. */
export async function runPut(
  context: ClientContext,
  file: string,
  remote: string | undefined,
  options: { connections: number },
): Promise<void> {
  const startedAt = performance.now();
  const stored = await put(context, file, remote, options.connections).catch((error) => {
    throw explained(error, file);
  });
  const milliseconds = Math.round(performance.now() - startedAt);
  print(
    context.json
      ? jsonLine({ ...stored, milliseconds })
      : `Stored ${quoted(stored.path)} (${formatSize(stored.size)}) in ` +
        `${formatDuration(milliseconds)}; ${formatSize(stored.sentBytes)} sent.`,
  );
}

async function put(
  { api, signal }: ClientContext,
  file: string,
  remote: string | undefined,
  connections: number,
): Promise<{ path: string; size: number; etag: string; sentBytes: number }> {
  const source = sourceOf(file);
  const path = await destinationOf(api, remote, source.name);
  const rules = await api.rules();
  requireAllowed(rules, { path });
  const requireSize = (size: number): void => requireAllowed(rules, { path, size });
  let sentBytes = 0;
  using progress = new Progress("Sending");
  await using uploader = new Uploader(api, {
    signal,
    batchesInFlight: connections,
    onSent: (bytes) => sentBytes += bytes,
  });
  const { content, metadata, size, etag } = await source.send({
    uploader,
    progress,
    signal,
    requireSize,
  });
  await uploader.addChange({ path, ...metadata, ...content });
  await uploader.finish();
  return { path, size, etag, sentBytes };
}

function sourceOf(file: string): Source {
  if (file === "-") return { send: (sending) => sendStream(Deno.stdin, sending) };
  if (file === "") {
    throw new LarderError("usage", "The file name is empty.", "Give a file, or - for a pipe.");
  }
  const path = userPath(file);
  const stat = Deno.statSync(path);
  if (stat.isDirectory) {
    throw new LarderError(
      "local-file",
      `${quoted(file)} is a directory, and \`put\` sends one file.`,
      "Use `sync --once` for it.",
    );
  }
  return {
    name: escaped(basename(path)),
    send: async (sending) => {
      if (stat.isFile) return await sendFile(path, sending);
      using stream = await abortable(Deno.open(path), sending.signal);
      return await sendStream(stream, sending);
    },
  };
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
