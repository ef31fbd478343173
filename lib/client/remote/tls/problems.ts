/** The ways in which TLS goes wrong, each with its own next step. */
import { causeOf, LarderError } from "../../../core/errors.ts";

/** The server's certificate leads to no trusted root. `login` may pin it. */
export class UnknownAuthority extends LarderError {
  constructor(url: string) {
    super(
      "unreachable",
      `The certificate of ${url} is signed by an unknown authority.`,
      `Give the authority's certificate with --ca FILE, or run \`larder login ${url}\` to ` +
        "check the fingerprint and pin it.",
    );
  }
}

function problem(message: string, hint: string): LarderError {
  return new LarderError("unreachable", message, hint);
}

export function otherCertificate(url: string, pinned: string, shown: string): LarderError {
  return problem(
    `The server at ${url} shows another certificate than the pinned one. ` +
      `Pinned fingerprint: ${pinned}. Shown: ${shown}.`,
    "Someone may be in between. If the server itself prints the shown fingerprint, run " +
      `\`larder login ${url}\` again.`,
  );
}

export function outOfDate(url: string, state: "has expired" | "is not valid yet"): LarderError {
  return problem(
    `The certificate of ${url} ${state}.`,
    state === "has expired"
      ? "Renew the server's certificate, or correct this computer's clock."
      : "Correct the clock of this computer, or of the one that made the certificate.",
  );
}

export function wrongHostName(url: string, names: string[]): LarderError {
  const { hostname } = new URL(url);
  return problem(
    `The certificate of ${url} has the wrong host name: it is for ` +
      `${names.join(", ") || "no name"}, not ${hostname}.`,
    `Use a name that it is for, or give the server a certificate with ${hostname} in its ` +
      "subjectAltName.",
  );
}

export function certificateRequired(url: string): LarderError {
  return problem(
    `A client certificate is required by the server at ${url}.`,
    "Give this device's certificate and key with --cert FILE and --key FILE.",
  );
}

export function certificateRejected(url: string): LarderError {
  return problem(
    `The server at ${url} rejects the client certificate.`,
    "Give --cert one that is in date, signed by the authority in the server's --tls-client-ca, " +
      "and of X.509 version 3, which `openssl x509 -req` makes only when given -extfile.",
  );
}

export function httpsRequired(url: string): LarderError {
  return problem(
    `Plain HTTP was spoken to ${url}, which is an HTTPS port.`,
    `Use ${url.replace(/^http:/, "https:")}.`,
  );
}

/** Every message in an error's chain of causes. The runtime's TLS errors have no codes. */
export function wholeCause(error: unknown): string {
  const deeper = error instanceof Error && error.cause ? `: ${wholeCause(error.cause)}` : "";
  return causeOf(error) + deeper;
}

/** Gives nothing for a failure that is not about TLS, and so may pass. */
export function tlsProblem(
  url: string,
  error: unknown,
  hasIdentity: boolean,
): LarderError | undefined {
  const cause = wholeCause(error);
  if (url.startsWith("http:")) {
    // What a TLS alert looks like to a parser of HTTP. So do the greetings of other protocols.
    if (!/invalid HTTP version/.test(cause)) return undefined;
    return problem(
      `What answers at ${url} does not speak plain HTTP. It may be an HTTPS port.`,
      `Use ${url.replace(/^http:/, "https:")}, or check the port.`,
    );
  }
  if (/InvalidContentType|wrong version number/i.test(cause)) {
    return problem(
      `HTTPS was spoken to ${url}, which does not speak TLS. It may be a plain HTTP port.`,
      `Use ${url.replace(/^https:/, "http:")}, or start the server with a certificate.`,
    );
  }
  if (/alert:? (certificate|bad ?certificate|unknown ?ca|decrypt|unsupported ?cert)/i.test(cause)) {
    return hasIdentity ? certificateRejected(url) : certificateRequired(url);
  }
  const fault = cause.match(/invalid peer certificate: (.*)/)?.[1];
  return fault === undefined ? undefined : certificateProblem(url, fault);
}

function certificateProblem(url: string, fault: string): LarderError {
  // A bad signature is what an authority with the same name as a trusted one leads to.
  if (/UnknownIssuer|CaUsedAsEndEntity|BadSignature/.test(fault)) return new UnknownAuthority(url);
  if (/not ?valid ?yet/i.test(fault)) return outOfDate(url, "is not valid yet");
  if (/expired/i.test(fault)) return outOfDate(url, "has expired");
  if (/not ?valid ?for ?name/i.test(fault)) {
    const names = [...fault.matchAll(/(?:DnsName|IpAddress)\("?([^")]+)/g)];
    return wrongHostName(url, names.map(([, name]) => name));
  }
  return unusable(url, /UnsupportedCertVersion/.test(fault) ? undefined : fault);
}

export function unusable(url: string, fault = "it is not of X.509 version 3"): LarderError {
  return problem(
    `The certificate of ${url} cannot be used: ${fault}.`,
    "Give the server an X.509 version 3 certificate for servers, with a subjectAltName.",
  );
}
