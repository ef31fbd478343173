/** Puts a server together, and takes it apart in the opposite order. */
import { policyInWords, policyProblem } from "../core/policy.ts";
import { printLog, writeStderr } from "../system/program.ts";
import { Application } from "./application.ts";
import { Log } from "./log.ts";
import { openPublicListener } from "./public_listener.ts";
import type { Settings } from "./settings.ts";

/** Disposing finishes the requests in flight, then closes the store. */
export interface RunningServer extends AsyncDisposable {
  url: string;
  /** Over HTTPS: the PEM text of the certificates with which to trust it. Follows renewals. */
  readonly ca?: string;
  adminToken: string;
  dataDirectory: string;
}

export interface ServerOutput {
  /** Takes one line for the person who started the server. */
  print(line: string): void;
  /** Takes whole lines of the log. */
  writeLog(text: string): void;
}

/** Opens the data directory, listens, and prints the address and the sign-in link. */
export async function startServer(
  settings: Settings,
  output: ServerOutput = { print: printLog, writeLog: writeStderr },
): Promise<RunningServer> {
  const { data, keep, noAuth } = settings;
  await using opened = new AsyncDisposableStack();
  const log = opened.use(new Log(output.writeLog));
  const isCertified = (name: string): boolean => listener.isCertified?.(name) ?? false;
  const application = opened.use(new Application(settings, isCertified, log.line));
  const { gate, adminToken } = await application.open();
  const listener = opened.use(await openPublicListener(settings, application.answer, log.line));
  opened.defer(() => application.endStreams());
  const { address, url, fingerprint } = listener;

  log.line(`The data directory is ${data}`);
  if (keep !== undefined && !policyProblem(keep)) {
    log.line(`History is pruned daily, keeping ${keep}: ${policyInWords(keep)}.`);
  }
  log.flush();
  if (fingerprint) output.print(`SHA-256 fingerprint: ${fingerprint}`);
  output.print(`Listening on ${address}`);
  const { publicUrl } = settings;
  const home = publicUrl ? publicUrl.origin + publicUrl.base : url;
  output.print(
    noAuth
      ? `Open to everyone ${publicUrl ? "who can reach it" : "on this machine"}: ${home}/`
      : `Sign in within an hour: ${home}/sign-in?code=${gate.newSignInCode()}`,
  );

  const running = opened.move();
  return {
    url,
    get ca() {
      return listener.chain?.();
    },
    adminToken,
    dataDirectory: data,
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}
