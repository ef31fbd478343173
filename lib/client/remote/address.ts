/** A server's address, from whatever a person pastes: a host name, a sign-in link, any of its pages. */
import { LarderError } from "../../core/errors.ts";
import { DEFAULT_PORT } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isLoopback } from "../../system/network.ts";

/** What follows the server's own sub-path in the address of a page. */
const PAGE =
  /\/((sign-in|devices|health|list|search|api\/v1)\/?|(list|file|diff|search|download|api\/v1)\/.+)$/;

/** With no slash at the end. */
export function parseServerUrl(text: string): string {
  return serverUrlsFor(text)[0];
}

/** What the text may mean, the likeliest first. Without a scheme, only loopback gets plain HTTP. */
export function serverUrlsFor(text: string): string[] {
  // The text is not repeated in a message if it may hold a secret.
  const bare = text.trim().replace(/[?#].*/s, "");
  if (/^([^/]*\/\/)?[^/]*@/.test(bare)) {
    throw new LarderError(
      "usage",
      "The server's address may not hold a password.",
      "Give the bare address, and the token in LARDER_TOKEN or with --token-file.",
    );
  }
  const hasScheme = /^[a-z][\w+.-]*:\/|^https?:/i.test(bare);
  const url = /^[/\\]|^\d+$/.test(bare) ? null : URL.parse(hasScheme ? bare : `http://${bare}`);
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new LarderError(
      "usage",
      `${quoted(bare)} is not the address of a server.`,
      `Write it like localhost:${DEFAULT_PORT} or https://backup.example.org.`,
    );
  }
  const base = url.pathname.replace(PAGE, "").replace(/\/+$/, "");
  if (hasScheme) return [url.origin + base];
  const port = /^[^/]*:(\d+)(\/|$)/.exec(bare)?.[1];
  const origins = isLoopback(url.hostname)
    ? ["http", "https"].map((scheme) => `${scheme}://${url.hostname}:${port ?? DEFAULT_PORT}`)
    : (port ? [port] : [DEFAULT_PORT, 443]).map((each) => `https://${url.hostname}:${each}`);
  return origins.map((origin) => new URL(origin).origin + base);
}
