/** Which server the client talks to, and with which token. */
import { join } from "node:path";
import { LarderError } from "../../core/errors.ts";
import { DEFAULT_PORT } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { ADMIN_TOKEN_FILE, type LocalServer, localServers } from "../../system/local_server.ts";
import { readTypedFile } from "../../system/typed_file.ts";
import { userPath } from "../../system/user_folders.ts";
import { parseServerUrl } from "./address.ts";
import { readLogin } from "./saved_login.ts";
import { readTlsFiles, type TlsFiles, type TlsSettings, trustingLocal } from "./tls/settings.ts";
import { tokenSlip } from "../../core/tokens.ts";

export interface Endpoint {
  /** With no slash at the end. */
  url: string;
  token?: string;
  /** Where the token came from, for the message when it is refused. */
  tokenSource?: string;
  tls?: TlsSettings;
  /** The local server that was in use has stopped. Whatever has its port now is not to be asked. */
  stopped?: boolean;
}

export interface EndpointFlags extends TlsFiles {
  server?: string;
  tokenFile?: string;
}

type Credential = Pick<Endpoint, "token" | "tokenSource">;

/**
 * Flags and variables come first, then the saved login, then a local server.
 * Checks the flags now. The result looks afresh at each call, as servers come and go.
 */
export function endpointFinder(flags: EndpointFlags, stateDirectory: string): () => Endpoint {
  const named = flags.server ? parseServerUrl(flags.server) : undefined;
  const given = givenToken(flags.tokenFile);
  const files = givenFiles(flags);
  const login = readLogin(stateDirectory);
  // Nothing of a login is used for any other address.
  if (login && (named ?? login.url) === login.url) {
    const { url, token, pin, ca, cert, key } = login;
    const tls = { ...readTlsFiles({ ca, ...files.cert ? {} : { cert, key }, ...files }), pin };
    return () => ({ url, tls, ...given ?? { token, tokenSource: "the saved login" } });
  }
  const tls = readTlsFiles(files);
  if (named && given) return () => ({ url: named, tls, ...given });
  let chosen: LocalServer | undefined;
  return () => {
    // A backup stays with its data directory, even if that comes back on another port.
    const local = localServers().find(({ url, data }) =>
      named ? isSameLocalAddress(named, url) : !chosen || data === chosen.data
    );
    if (local) {
      chosen = local;
      const url = named && tls.authorities ? named : local.url;
      return { url, tls: trustingLocal(local, tls), ...given ?? adminToken(local) };
    }
    if (chosen) return { url: chosen.url, stopped: true };
    return { url: named ?? `http://127.0.0.1:${DEFAULT_PORT}`, tls, ...given };
  };
}

/** Only those that were given, as absolute paths. */
export function givenFiles({ ca, cert, key }: TlsFiles): TlsFiles {
  const given = Object.entries({ ca, cert, key });
  return Object.fromEntries(given.flatMap(([name, path]) => path ? [[name, userPath(path)]] : []));
}

function isSameLocalAddress(named: string, announced: string): boolean {
  const spelling = (text: string): string => {
    const url = new URL(text);
    if (url.hostname === "localhost") url.hostname = "127.0.0.1";
    return url.href;
  };
  return spelling(named) === spelling(announced);
}

export function givenToken(tokenFile: string | undefined): Credential | undefined {
  return tokenFile ? tokenInFile(userPath(tokenFile)) : tokenInVariable("LARDER_TOKEN");
}

/** Only ever for a server that this user's own process has announced. */
function adminToken(local: LocalServer): Credential | undefined {
  const file = join(local.data, ADMIN_TOKEN_FILE);
  const inVariable = tokenInVariable("LARDER_ADMIN_TOKEN");
  try {
    return inVariable ?? tokenInFile(file);
  } catch {
    // A server that needs no token, or was given one, has no such file.
    return undefined;
  }
}

function tokenInVariable(name: string): Credential | undefined {
  const text = Deno.env.get(name);
  return text ? credential(text, name) : undefined;
}

function tokenInFile(path: string): Credential {
  return credential(readTypedFile(path, "the token file"), quoted(path));
}

export function credential(text: string, tokenSource: string): Credential {
  const token = text.trim();
  if (/^[ -~]+$/.test(token)) return { token, tokenSource };
  const slip = tokenSlip(token);
  throw new LarderError(
    "unauthorized",
    `${tokenSource} does not hold a token${slip ? `: it ${slip}` : ""}.`,
    "A token is one line of ASCII text. Copy it again, with nothing before or after it.",
  );
}
