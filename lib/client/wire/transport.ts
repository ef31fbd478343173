/** The one place where the client reaches for the network. */
import { API } from "../../core/protocol.ts";
import { type Endpoint, LOOPBACK_HOSTS } from "../endpoint.ts";

export interface Call {
  headers?: Record<string, string>;
  /** Makes it a POST. */
  body?: BodyInit;
  signal: AbortSignal;
}

export function call({ url, token }: Endpoint, route: string, init: Call): Promise<Response> {
  const headers: Record<string, string> = { accept: "application/json", ...init.headers };
  if (token !== undefined) headers.authorization = `Bearer ${token}`;
  return fetch(url + API + route, {
    ...init,
    method: init.body ? "POST" : "GET",
    headers,
    // Following one would take the token or the data to an address that nobody gave.
    redirect: "manual",
  });
}

/** The runtime would hand even a local server's token to `HTTP_PROXY`. It reads this at first use. */
export function bypassProxyForLoopback(): void {
  const listed = (Deno.env.get("NO_PROXY") ?? Deno.env.get("no_proxy"))?.split(",") ?? [];
  const loopback = LOOPBACK_HOSTS.map((host) => host.replace(/[[\]]/g, ""));
  if (!listed.includes("*")) {
    Deno.env.set("NO_PROXY", [...new Set([...listed, ...loopback])].join(","));
  }
}
