/** `larder-server health`: asks the server that runs on this machine whether it can take backups. */
import http from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";
import { causeOf, LarderError } from "../core/errors.ts";
import { SECOND } from "../core/limits.ts";
import { localServers } from "../system/local_server.ts";
import { print } from "../system/program.ts";
import type { Settings } from "./settings.ts";

const TIMEOUT_MS = 8 * SECOND;

export async function checkHealth(settings: Settings): Promise<void> {
  const url = addressOf(settings);
  const { status, body } = await get(`${url}/health`).catch((error) => {
    const message = `The server at ${url} does not answer: ${causeOf(error)}.`;
    throw new LarderError("unreachable", message, "Start it, or look in its log.");
  });
  if (status === 200) return void print(`The server at ${url} is healthy.`);
  const message = `The server at ${url} answers ${status}: ${body.slice(0, 300)}`;
  throw new LarderError("unavailable", message, "Check its disk and its log.");
}

/** The running server's own word comes first, since it may have flags that this command lacks. */
function addressOf({ data, host, port, tlsCert, tlsSelfSigned }: Settings): string {
  const running = localServers();
  const announced = running.findLast((each) => each.data === data) ?? running.at(-1);
  const local = ["0.0.0.0", "::"].includes(host) ? "127.0.0.1" : host;
  const scheme = tlsCert || tlsSelfSigned ? "https" : "http";
  return announced?.url ?? `${scheme}://${local.includes(":") ? `[${local}]` : local}:${port}`;
}

/** Not `fetch`, which cannot accept any certificate. No secret is sent, so none needs checking. */
function get(url: string): Promise<{ status?: number; body: string }> {
  const options = { rejectUnauthorized: false, signal: AbortSignal.timeout(TIMEOUT_MS) };
  return new Promise((resolve, reject) => {
    (url.startsWith("https:") ? https : http).get(url, options, (answer) => {
      text(answer).then((body) => resolve({ status: answer.statusCode, body }), reject);
    }).on("error", reject);
  });
}
