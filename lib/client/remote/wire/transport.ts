/** The one place where the client reaches for the network. */
import { API } from "../../../core/protocol.ts";
import { isLoopback } from "../../../system/network.ts";
import type { Endpoint } from "../endpoint.ts";
import type { Channel } from "../tls/channel.ts";
import type { Outgoing } from "../tls/pinned.ts";
import { tlsProblem } from "../tls/problems.ts";
import type { TlsSettings } from "../tls/settings.ts";

/** A body makes it a POST. */
export type RequestOptions = Pick<Outgoing, "body" | "signal"> & Partial<Pick<Outgoing, "headers">>;

const channels = new Map<string, Channel>();
let hasWarned = false;

export async function sendRequest(
  endpoint: Endpoint,
  route: string,
  init: RequestOptions,
): Promise<Response> {
  const { url, token, tls = {} } = endpoint;
  const headers: Record<string, string> = { accept: "application/json", ...init.headers };
  if (token !== undefined) headers.authorization = `Bearer ${token}`;
  const outgoing = { ...init, method: init.body ? "POST" : "GET", headers };
  if (url.startsWith("https:")) {
    return (await channelTo(url, tls)).send(url + API + route, outgoing);
  }
  try {
    // Following a redirect would take the token or the data to an address that nobody gave.
    return await fetch(url + API + route, { ...outgoing, redirect: "manual" });
  } catch (error) {
    throw tlsProblem(url, error, false) ?? error;
  }
}

/** Warns once in a process. */
export function warnIfExposed(url: string, log: (line: string) => void): void {
  if (hasWarned || !isExposed(url)) return;
  hasWarned = true;
  log(
    `warning: ${url} is plain HTTP, so anyone on the network can read the token and the ` +
      "files. Give the server a certificate and use https://.",
  );
}

/** Whether requests to this address leave the machine unencrypted. */
export function isExposed(url: string): boolean {
  const { protocol, hostname } = new URL(url);
  return protocol === "http:" && !isLoopback(hostname);
}

async function channelTo(url: string, tls: TlsSettings): Promise<Channel> {
  // Loaded late, so that plain HTTP does not pay for it at every start.
  const { Channel } = await import("../tls/channel.ts");
  const key = JSON.stringify([url, tls]);
  if (!channels.has(key)) channels.set(key, new Channel(url, tls));
  return channels.get(key)!;
}
