/** Runs one request through @tus/server. */
import { Server } from "@tus/server";
import type { TusDataStore } from "./data_store.ts";
import { refusal } from "./refusals.ts";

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
}

/** Gives the library's answer if it is a success. Its CORS headers must not be passed on. */
export async function callLibrary(
  datastore: TusDataStore,
  maxFileSize: number,
  { method, id, headers }: LibraryCall,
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
  const request = new Request(`http://larder.invalid/tus/${id}`, { method, headers: passed });
  const response = await server.handleWeb(request);
  if (response.ok) return response;
  if (thrown instanceof Error && !("status_code" in thrown)) throw thrown;
  throw refusal(response.status, (await response.text()).trim(), maxFileSize);
}
