import { hasCode, LarderError } from "../../../core/errors.ts";
import { printable, quoted } from "../../../core/text.ts";
import type { Grant } from "../../../core/tokens.ts";
import { print, printStderr } from "../../../system/program.ts";
import { serverUrlsFor } from "../../remote/address.ts";
import { credential, givenFiles, givenToken } from "../../remote/endpoint.ts";
import { unreachable } from "../../remote/failures.ts";
import { forgetLogin, readLogin, saveLogin } from "../../remote/saved_login.ts";
import { handshake } from "../../remote/tls/pinned.ts";
import { UnknownAuthority } from "../../remote/tls/problems.ts";
import { readTlsFiles } from "../../remote/tls/settings.ts";
import { contextFor, type GlobalFlags, stateDirectoryOf } from "../context.ts";
import { openPrompter, type Prompter } from "../prompts.ts";

/** Settles trust, then checks the token, and only then saves both. */
export async function runLogin(
  flags: GlobalFlags,
  address: string,
  { fingerprint }: { fingerprint?: string },
): Promise<void> {
  const urls = serverUrlsFor(address).filter((url) => !fingerprint || url.startsWith("https:"));
  let [url] = urls;
  if (!url) {
    throw new LarderError("usage", "Plain HTTP has no fingerprint.", "Give an https:// address.");
  }
  const stateDirectory = stateDirectoryOf(flags.state);
  const files = givenFiles(flags);
  const tls = { ...readTlsFiles(files), pin: fingerprint };
  let given = givenToken(flags.tokenFile);
  const prompter = openPrompter();
  // Nothing here needs tidying up, so Ctrl-C is left to end the process.
  const { signal } = new AbortController();
  const ask = () => contextFor(() => ({ url, tls, ...given }), signal, flags).api.whoami();

  /** Settles on the first address at which something like a server answers. */
  const askEach = async (): Promise<Grant> => {
    let first: unknown;
    for (url of urls) {
      try {
        return await ask();
      } catch (error) {
        if (error instanceof UnknownAuthority || !hasCode(error, "unreachable")) throw error;
        first ??= error;
      }
    }
    throw first;
  };

  // An untrusted certificate ends the handshake, so no token leaves before it is pinned.
  const caller = await askEach().catch(async (error) => {
    if (!(error instanceof UnknownAuthority)) throw error;
    const { socket, shown } = await handshake(url, undefined).catch((cause) => {
      throw unreachable(url, cause);
    });
    socket.destroy();
    await confirmPin(url, shown.fingerprint256, earlierPin(stateDirectory, url), prompter);
    tls.pin = shown.fingerprint256;
    return ask();
  }).catch(async (error) => {
    if (given || !hasCode(error, "unauthorized")) throw error;
    const typed = await prompter.secret("Token");
    if (typed === undefined) throw error;
    given = credential(typed, "standard input");
    return ask();
  });

  await saveLogin(stateDirectory, { url, token: given?.token, pin: tls.pin, ...files });
  const { name, role, prefix } = caller;
  const reach = prefix ? `within ${quoted(prefix)}` : "for the whole tree";
  print(
    flags.json
      ? JSON.stringify({ url, name, role, prefix, fingerprint: tls.pin })
      : printable(`Logged in to ${url} as ${name}: role ${role}, ${reach}.`),
  );
}

export function runLogout(flags: GlobalFlags): void {
  const loggedOut = forgetLogin(stateDirectoryOf(flags.state));
  if (flags.json) print(JSON.stringify({ loggedOut }));
  else print(loggedOut ? "Logged out. The token works until it is revoked." : "Not logged in.");
}

function earlierPin(stateDirectory: string, url: string): string | undefined {
  try {
    const login = readLogin(stateDirectory);
    return login?.url === url ? login.pin : undefined;
  } catch {
    // Logging in again is how a damaged login is mended.
    return undefined;
  }
}

async function confirmPin(
  url: string,
  shown: string,
  earlier: string | undefined,
  prompter: Prompter,
): Promise<void> {
  if (shown === earlier) return;
  printStderr(
    `The certificate of ${url} is signed by an unknown authority. Its SHA-256 fingerprint is`,
  );
  printStderr(`  ${shown}`);
  if (earlier) printStderr(`warning: The certificate has changed. The pinned one was ${earlier}.`);
  if (await prompter.confirm("Is that the fingerprint that the server prints?")) return;
  throw new LarderError(
    "unreachable",
    "The certificate was not accepted, so no token was sent and nothing was saved.",
    'Compare the fingerprint with the one that the server prints. Then answer "yes", or give it ' +
      "with --fingerprint.",
  );
}
