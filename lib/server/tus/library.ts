/** Runs one request through @tus/server, and turns its refusals into Larder's errors. */
import { Server } from "@tus/server";
import { LarderError } from "../../core/errors.ts";
import { requireAllowed } from "../../core/file_rules.ts";
import { printable } from "../../core/text.ts";
import { formatSize } from "../../core/units.ts";
import type { TusDataStore } from "./data_store.ts";

/** The library sees no others: it would refuse Upload-Concat, and has views on proxy headers. */
const PASSED_HEADERS = [
  "content-length",
  "content-type",
  "tus-resumable",
  "upload-defer-length",
  "upload-length",
  "upload-metadata",
  "upload-offset",
];

export interface LibraryCall {
  method: string;
  id: string;
  headers: Headers;
  body?: ReadableStream<Uint8Array>;
}

/** Gives the library's answer if it is a success. Its CORS headers must not be passed on. */
export async function callLibrary(
  datastore: TusDataStore,
  maxFileSize: number,
  { method, id, headers, body }: LibraryCall,
): Promise<Response> {
  let thrown: unknown;
  const server = new Server({
    path: "/tus",
    datastore,
    maxSize: Math.min(maxFileSize, Number.MAX_SAFE_INTEGER),
    namingFunction: () => id,
    onResponseError: (_, error) => void (thrown = error),
  });
  const passed = [...headers].filter(([name, value]) => value && PASSED_HEADERS.includes(name));
  const request = new Request(`http://larder.invalid/tus/${id}`, { method, headers: passed, body });
  const response = await server.handleWeb(request);
  await datastore.writing?.catch(() => {});
  if (response.ok) return response;
  if (thrown instanceof Error && !("status_code" in thrown)) throw thrown;
  throw refusal(response.status, (await response.text()).trim(), maxFileSize);
}

function refusal(status: number, text: string, maxFileSize: number): LarderError {
  if (status === 409) {
    return new LarderError(
      "conflict",
      "Upload-Offset is not where the upload stands.",
      "Ask for the offset with HEAD, and go on from there.",
    );
  }
  if (status === 413 && text.startsWith("Maximum")) {
    requireAllowed({ maxFileSize }, { size: Infinity });
  }
  if (status === 413) {
    return new LarderError(
      "too-large",
      `The body goes past Upload-Length, or the limit of ${formatSize(maxFileSize)} for one file.`,
      "Send no more than the rest of the file.",
    );
  }
  return new LarderError(
    "bad-request",
    `The request does not follow tus 1.0: ${printable(text.slice(0, 200))}.`,
    "Correct that header and send it again.",
  );
}
