/** Opens the server's socket as the settings ask, and tells local clients where it is. */
import type { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { announce } from "../system/local_server.ts";
import { isLoopback } from "../system/network.ts";
import { listen, listenWithTls } from "./listener.ts";
import type { Answer } from "./route.ts";
import type { Settings } from "./settings.ts";
import { covers, namesOf, warningsAbout } from "./tls/certificate.ts";
import { type Credentials, readCredentials } from "./tls/credentials.ts";
import { watchRenewals } from "./tls/renewal.ts";
import { keepSelfSigned } from "./tls/self_signed.ts";

export interface PublicListener extends AsyncDisposable {
  /** With the host as it was given. */
  address: string;
  /** What a program on this machine connects to. */
  url: string;
  /** Over HTTPS: the PEM text of the certificates now in use. */
  chain?(): string;
  /** SHA-256, of a self-signed certificate. */
  fingerprint?: string;
  /** Over HTTPS: whether the certificate now in use is for this name. */
  isCertified?(name: string): boolean;
}

export async function openPublicListener(
  settings: Settings,
  answer: Answer,
  log: (line: string) => void,
): Promise<PublicListener> {
  const { data, host, publicUrl, tlsSelfSigned } = settings;
  await using opened = new AsyncDisposableStack();
  const withCleanup = (
    listener: Omit<PublicListener, typeof Symbol.asyncDispose>,
  ): PublicListener => {
    const running = opened.move();
    return { ...listener, [Symbol.asyncDispose]: () => running.disposeAsync() };
  };
  const hosts = publicUrl ? [host, new URL(publicUrl.origin).hostname] : [host];
  const { tlsCert, tlsKey } = tlsSelfSigned ? await keepSelfSigned(data, hosts, log) : settings;

  if (tlsCert === undefined) {
    const { address, url } = opened.use(listen(settings, answer, log));
    opened.use(announce({ url, data }));
    if (!isLoopback(host)) log(PLAIN_WARNING);
    return withCleanup({ address, url });
  }

  const read = (): Credentials => readCredentials({ ...settings, tlsCert, tlsKey });
  const current = read();
  for (const warning of warningsAbout(current.leaf)) log(warning);
  const listener = opened.use(await listenWithTls(settings, current, answer, log));
  const url = underCertifiedName(listener.url, host, current.leaf);
  opened.use(announce({ url, data, ca: current.chain }));
  const files = [tlsCert, tlsKey, settings.tlsClientCa]
    .flatMap((source) => source && "path" in source ? source.path : [])
    .concat(settings.tlsKeyPasswordFile ?? []);
  let { leaf, chain } = current;
  const isCertified = (name: string): boolean => covers(leaf, name);
  const apply = (renewed: Credentials): void => {
    listener.renew(renewed);
    ({ leaf, chain } = renewed);
    // This replaces the file that the first announcement removes.
    announce({ url, data, ca: renewed.chain });
  };
  if (files.length > 0) opened.use(watchRenewals({ current, files, read, apply, log }));
  const fingerprint = tlsSelfSigned ? current.leaf.fingerprint256 : undefined;
  return withCleanup({
    address: listener.address,
    url,
    chain: () => chain,
    fingerprint,
    isCertified,
  });
}

const PLAIN_WARNING = "Warning: this is plain HTTP beyond loopback, so others on the network " +
  "can read tokens and files. Add --tls-self-signed, or --tls-cert and --tls-key.";

/** Clients check the host of a URL against the certificate, which may not name an address. */
function underCertifiedName(url: string, host: string, leaf: X509Certificate): string {
  const { hostname, port } = new URL(url);
  const local = hostname.replace(/^\[|\]$/g, "");
  if (covers(leaf, local)) return url;
  if (isLoopback(local) && covers(leaf, "localhost")) return `https://localhost:${port}`;
  const name = namesOf(leaf).find((each) => !isIP(each) && /^[\w.-]+$/.test(each));
  return name && host !== local ? `https://${name}:${port}` : url;
}
