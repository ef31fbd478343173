/** What both programs know about the hosts that they listen on and talk to. */
import { isIPv4 } from "node:net";
import process from "node:process";
import { causeOf, LarderError } from "../core/errors.ts";

/** In the syntax of `NO_PROXY`. A connection to 0.0.0.0 or :: stays on the machine too. */
const OWN_HOSTS = ["localhost", "127.0.0.0/8", "::1", "::ffff:127.0.0.0/104", "0.0.0.0", "::"];

/** Whether only this machine can reach a host. An IPv6 address may have its brackets. */
export function isLoopback(host: string): boolean {
  if (isIPv4(host)) return host.startsWith("127.");
  if (host.toLowerCase() === "localhost") return true;
  const address = URL.parse(`http://[${host.replace(/^\[(.*)\]$/, "$1")}]`)?.hostname ?? "";
  return /^\[::(1|ffff:7f[\da-f]{2}:[\da-f]+)\]$/.test(address);
}

/** The runtime would hand even a local server's token to `HTTP_PROXY`. It reads this at first use. */
export function bypassProxyForLoopback(): void {
  const listed = (Deno.env.get("NO_PROXY") || Deno.env.get("no_proxy"))?.split(",") ?? [];
  // The runtime applies `*` to names alone.
  const added = listed.includes("*") ? [...OWN_HOSTS, "0.0.0.0/0", "::/0"] : OWN_HOSTS;
  Deno.env.set("NO_PROXY", [...new Set([...listed, ...added])].join(","));
}

/** The runtime by itself trusts only Mozilla's roots. These follow SSL_CERT_FILE and SSL_CERT_DIR. */
export function systemRoots(): string[] {
  try {
    // Loaded late, so that plain HTTP does not pay for it at every start.
    return process.getBuiltinModule("node:tls").getCACertificates("system");
  } catch (error) {
    throw new LarderError(
      "local-file",
      `Cannot read this system's certificate authorities: ${causeOf(error)}.`,
      "Check that SSL_CERT_FILE and SSL_CERT_DIR, if they are set, name whole PEM certificates.",
    );
  }
}

let trustingClient: Deno.HttpClient | undefined;

/**
 * A request to a service that the user has named, such as a bucket or a webhook. It follows no
 * redirect, which would take the request to an address that nobody gave.
 */
export async function fetchOutside(url: string, init: RequestInit): Promise<Response> {
  bypassProxyForLoopback();
  if (!url.startsWith("https:")) return await fetch(url, { ...init, redirect: "manual" });
  trustingClient ??= Deno.createHttpClient({ caCerts: systemRoots() });
  return await fetch(url, { ...init, redirect: "manual", client: trustingClient });
}

/** What is wrong with the other side's certificate, if that is why a request failed. */
export function certificateFault(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined;
  const fault = /invalid peer certificate: (.*)/.exec(error.message)?.[1];
  if (fault === undefined) return certificateFault(error.cause);
  if (/UnknownIssuer|BadSignature/.test(fault)) return "is signed by an unknown authority";
  if (/CaUsedAsEndEntity/.test(fault)) return "is that of an authority, not of a server";
  if (/not ?valid ?for ?name/i.test(fault)) return "is for another host name";
  return /expired|not ?valid ?yet/i.test(fault) ? "is out of date" : "cannot be used";
}

export const TRUST_HINT =
  "Add a private authority to this system's trusted ones, or name a whole PEM file of it in " +
  "SSL_CERT_FILE, and start the server again.";
