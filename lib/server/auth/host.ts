/**
 * Stops DNS rebinding: a stranger's page whose name is made to resolve to this server is, for the
 * browser, of the same origin. Only the Host header gives it away.
 */
import { isIP } from "node:net";
import { hostname } from "node:os";
import type { MiddlewareHandler } from "hono";
import { LarderError } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import type { PublicUrl } from "../public_url.ts";
import type { RouteEnv } from "../route.ts";

export interface HostOptions {
  /** The address or name that the server listens on. */
  host?: string;
  allowHost?: string[];
  publicUrl?: PublicUrl;
  noAuth?: boolean;
  /** Whether the TLS certificate now in use is for this name. */
  isCertified?(name: string): boolean;
}

export function refuseForeignHosts(options: HostOptions): MiddlewareHandler<RouteEnv> {
  const own = ownNames(options);
  return (c, next) => {
    const asksForToken = !options.noAuth && c.env.certificateName === undefined;
    // Such a request stands or falls by its token, and a stranger's page has none.
    if (asksForToken && c.req.header("authorization")) return next();
    const name = nameIn(c.req.url);
    if (own.has(name) || isIP(name) || (name && options.isCertified?.(name))) return next();
    throw new LarderError(
      "forbidden",
      `This server does not answer to the name ${quoted(name.slice(0, 255))}.`,
      "If the name is yours, start the server with it in --allow-host or --public-url.",
    );
  };
}

function ownNames({ host = "localhost", allowHost = [], publicUrl }: HostOptions): Set<string> {
  const machine = hostname();
  const [short] = machine.split(".");
  const names = ["localhost", host, machine, short, `${short}.local`, ...allowHost];
  const urls = [...names.map((name) => `http://${name}`), publicUrl?.origin ?? ""];
  return new Set(urls.map(nameIn).filter(Boolean));
}

/** In lower case and Punycode, without port, brackets or final dot. Empty if there is none. */
function nameIn(url: string): string {
  return URL.parse(url)?.hostname.replace(/^\[|[\].]$/g, "") ?? "";
}

/** The names of `--allow-host`. A port is dropped, since the check ignores ports. */
export function parseHostNames(text: string): string[] {
  return text.split(/[\s,]+/).filter(Boolean).map((typed) => {
    const name = /[/\\*@?#]/.test(typed) ? "" : nameIn(`http://${typed}`);
    if (name) return name;
    throw new LarderError(
      "usage",
      `${quoted(typed)} is not a host name.`,
      "Write each name in full and without a scheme, like nas.example.com,nas.lan.",
    );
  });
}
