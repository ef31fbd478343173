/** Whom the client trusts, and how it proves who it is. */
import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { LarderError } from "../../../core/errors.ts";
import { pemBlocks } from "../../../core/pem.ts";
import { quoted } from "../../../core/text.ts";
import { readTypedFile } from "../../../system/typed_file.ts";

const KEY_PASSWORD_VARIABLE = "LARDER_KEY_PASSWORD";

/** Absolute paths of PEM files. */
export interface TlsFiles {
  ca?: string;
  cert?: string;
  key?: string;
}

export interface TlsSettings {
  /** Trusted besides the system's and the runtime's roots. One PEM certificate each. */
  authorities?: string[];
  /** The fingerprint of the only certificate that the server may show. */
  pin?: string;
  /** The pin is from a local server, which announces another when it renews its certificate. */
  isAnnounced?: boolean;
  /** The client certificate and its key, as PEM with no password. */
  identity?: { cert: string; key: string };
}

export function readTlsFiles({ ca, cert, key }: TlsFiles): TlsSettings {
  if (key && !cert) {
    throw new LarderError("usage", "--key needs --cert.", "Give the certificate with --cert FILE.");
  }
  return {
    authorities: ca ? readCertificates(ca, "the --ca file").map(String) : undefined,
    identity: cert ? readIdentity(cert, key ?? cert) : undefined,
  };
}

/** The user's own server vouches for its certificate, unless `--ca` says whom to trust. */
export function trustingLocal({ ca }: { ca?: string }, tls: TlsSettings = {}): TlsSettings {
  if (!ca || tls.authorities) return tls;
  // A pin, since the chain may lack its root and the names may lack loopback.
  return { ...tls, pin: new X509Certificate(ca).fingerprint256, isAnnounced: true };
}

/** Takes a fingerprint in any usual spelling, and gives it as `X509Certificate` writes it. */
export function parseFingerprint(text: string): string {
  const digits = text.replace(/^\s*sha-?256( fingerprint)?[\s:=]*/i, "").replace(/[\s:]/g, "");
  if (/^[0-9a-f]{64}$/i.test(digits)) return digits.toUpperCase().match(/../g)!.join(":");
  throw new LarderError(
    "usage",
    `${quoted(text)} is not a fingerprint.`,
    "Give the SHA-256 fingerprint that the server prints: 32 pairs of hexadecimal digits.",
  );
}

function readIdentity(certFile: string, keyFile: string): TlsSettings["identity"] {
  const chain = readCertificates(certFile, "the --cert file");
  const key = readKey(keyFile);
  const own = chain.find((each) => each.checkPrivateKey(key));
  if (!own) {
    throw new LarderError(
      "local-file",
      `The key in ${quoted(keyFile)} does not belong to the certificate in ${quoted(certFile)}.`,
      "Give --cert and --key the two files that were made together.",
    );
  }
  return {
    cert: [own, ...chain.filter((each) => each !== own)].join("\n"),
    key: key.export({ type: "pkcs8", format: "pem" }) as string,
  };
}

function readCertificates(path: string, what: string): X509Certificate[] {
  const blocks = blocksIn(path, what, "CERTIFICATE");
  try {
    if (blocks.length > 0) return blocks.map((block) => new X509Certificate(block));
  } catch { /* Named below. */ }
  throw new LarderError(
    "local-file",
    `There is ${blocks.length > 0 ? "a damaged" : "no"} certificate in ${what} ${quoted(path)}.`,
    'Give a PEM file, with all lines from "-----BEGIN CERTIFICATE-----" to its END line.',
  );
}

function readKey(path: string): KeyObject {
  const [key] = blocksIn(path, "the --key file", "PRIVATE KEY");
  const passphrase = Deno.env.get(KEY_PASSWORD_VARIABLE);
  const isLocked = key?.includes("ENCRYPTED");
  try {
    if (key) return createPrivateKey(isLocked ? { key, passphrase } : key);
  } catch { /* Named below. */ }
  if (isLocked) {
    throw new LarderError(
      "local-file",
      `The key in ${quoted(path)} ${passphrase ? "does not open with this" : "has a"} password.`,
      `Set ${KEY_PASSWORD_VARIABLE} to the key's password.`,
    );
  }
  throw new LarderError(
    "local-file",
    `There is ${key ? "a damaged" : "no"} private key in ${quoted(path)}.`,
    "Give --key the PEM file that holds the client certificate's key.",
  );
}

function blocksIn(path: string, what: string, kind: string): string[] {
  return pemBlocks({ text: readTypedFile(path, what), origin: `${what} ${quoted(path)}` }, kind);
}
