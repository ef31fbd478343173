/** Puts a server together, and takes it apart in the opposite order. */
import { parsePolicy } from "../core/policy.ts";
import { openStore } from "../store/open.ts";
import { printLog, writeStderr } from "../system/program.ts";
import { createApp } from "./app.ts";
import { loadAdminToken } from "./auth/admin_token.ts";
import { Gate } from "./auth/gate.ts";
import { coldStoreOf } from "./bucket/cold_store.ts";
import { Log } from "./log.ts";
import { openPublicListener } from "./public_listener.ts";
import { allRoutes } from "./routes/all.ts";
import type { Settings } from "./settings.ts";
import { Webhook } from "./webhook.ts";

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
  const { data, coldAfter, silentAfter, noAuth, alertUrl, alertFormat } = settings;
  await using opened = new AsyncDisposableStack();
  const log = opened.use(new Log(output.writeLog));
  const coldStore = await coldStoreOf(settings, log.line);
  const keep = settings.keep === undefined ? undefined : parsePolicy(settings.keep);
  const store = opened.use(
    await openStore({ directory: data, coldAfter, silentAfter, keep, coldStore, log: log.line }),
  );
  const adminToken = await loadAdminToken(data, settings.adminToken);
  const gate = new Gate({ adminToken, noAuth, sessions: store.sessions, tokens: store.tokens });
  const isCertified = (name: string): boolean => listener.isCertified?.(name) ?? false;
  const webhook = alertUrl === undefined
    ? undefined
    : new Webhook({ url: alertUrl, format: alertFormat }, store.alerts, log.line);
  const app = createApp(allRoutes(store, gate, settings, webhook), gate, log.line, {
    ...settings,
    isCertified,
  });
  const listener = opened.use(await openPublicListener(settings, app, log.line));
  // The listener waits for open answers, and an event stream would never end by itself.
  opened.defer(() => store.events.ending.abort());
  opened.use(webhook)?.start(store.jobs);
  const { address, url, fingerprint } = listener;

  log.line(`The data directory is ${data}`);
  if (keep) log.line(`History is pruned daily, keeping ${settings.keep}`);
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
