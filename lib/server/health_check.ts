/** `larder-server health`: asks the server that runs on this machine whether it can take backups. */
import http from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";
import type { Command } from "commander";
import { causeOf, LarderError } from "../core/errors.ts";
import { SECOND } from "../core/limits.ts";
import { quoted } from "../core/text.ts";
import { localServers } from "../system/local_server.ts";
import { print } from "../system/program.ts";
import { resolveSettings } from "./flags.ts";

const TIMEOUT_MS = 8 * SECOND;

export async function checkHealth(command: Command): Promise<void> {
  const url = addressOf(command);
  const { status, body } = await get(`${url}/health`).catch((error) => {
    const cause = error.name === "AbortError" ? "it took too long" : causeOf(error);
    const message = `The server at ${url} does not answer: ${cause}.`;
    throw new LarderError("unreachable", message, "Start it, or look in its log.");
  });
  if (status === 200) return void print(`The server at ${url} is healthy.`);
  const cause = /"message":"([^"]{1,300})"/.exec(body)?.[1] ?? "";
  const message = `The server at ${url} answers ${status}. ${cause}`.trim();
  throw new LarderError("unavailable", message, "Check its disk and its log.");
}

/** Unless a flag names one, a running server's own word counts: it may have had other flags. */
function addressOf(command: Command): string {
  const { data, host, port, tlsCert, tlsSelfSigned } = resolveSettings(command);
  const isTyped = (flag: string): boolean =>
    command.getOptionValueSourceWithGlobals(flag) === "cli";
  const running = localServers()
    .filter(({ url }) => !isTyped("port") || new URL(url).port === String(port));
  const announced = running.findLast((each) => each.data === data) ??
    (isTyped("data") ? undefined : running.at(-1));
  if (!announced && isTyped("data")) {
    throw new LarderError(
      "unreachable",
      `No server of yours runs on ${quoted(data)}.`,
      "Start it.",
    );
  }
  const local = ["0.0.0.0", "::"].includes(host) ? "127.0.0.1" : host;
  const scheme = tlsCert || tlsSelfSigned ? "https" : "http";
  return announced?.url ?? `${scheme}://${local.includes(":") ? `[${local}]` : local}:${port}`;
}

/** Not `fetch`, which cannot accept any certificate. No secret is sent, so none needs checking. */
function get(url: string): Promise<{ status?: number; body: string }> {
  const options = {
    agent: false,
    rejectUnauthorized: false,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  };
  return new Promise((resolve, reject) => {
    (url.startsWith("https:") ? https : http).get(url, options, (answer) => {
      text(answer).then((body) => resolve({ status: answer.statusCode, body }), reject);
    }).on("error", reject);
  });
}
