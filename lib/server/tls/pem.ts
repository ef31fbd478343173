/** Certificates and keys as people give them. No message here may hold any of their text. */
import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { LarderError } from "../../core/errors.ts";
import { type Pem, pemBlocks } from "../../core/pem.ts";
import { quoted } from "../../core/text.ts";
import { readTypedFile } from "../../system/typed_file.ts";

export type PemSource = { path: string } | { text: string };

/** Several lines of Base64 are a key that lost its armour, never a path. */
const BARE_BASE64 = /^(?:[A-Za-z0-9+/=\s]|\\[rn]){100,}$/;

/** Tells PEM text from the path of a file. */
export function parsePemSource(text: string, locate: (path: string) => string): PemSource {
  const isBare = BARE_BASE64.test(text) && /^\s*(M[A-Z]|LS0t)/.test(text);
  return isBare || /-----(BEGIN|END)|\n./.test(text) ? { text } : { path: locate(text) };
}

export function readPem(source: PemSource, flag: string): Pem {
  if ("text" in source) return { text: source.text, origin: `the text of ${flag}` };
  const text = readTypedFile(source.path, `the PEM file of ${flag}`);
  return { text, origin: `${quoted(source.path)} (${flag})` };
}

/** One certificate or more, in the order given. */
export function parseCertificates(pem: Pem): X509Certificate[] {
  const refusal = (problem: string): LarderError =>
    new LarderError(
      "usage",
      `There is ${problem} in ${pem.origin}.`,
      "Give PEM that has a BEGIN CERTIFICATE line.",
    );
  const blocks = pemBlocks(pem, "CERTIFICATE");
  if (blocks.length === 0) throw refusal("no certificate");
  try {
    return blocks.map((block) => new X509Certificate(block));
  } catch {
    throw refusal("a damaged certificate");
  }
}

export function parseKey(pem: Pem, password?: string): KeyObject {
  const [key] = pemBlocks(pem, "PRIVATE KEY");
  if (key === undefined) {
    throw new LarderError(
      "usage",
      `There is no private key in ${pem.origin}.`,
      "Give --tls-key PEM that has a BEGIN PRIVATE KEY line.",
    );
  }
  const isLocked = /BEGIN ENCRYPTED|Proc-Type:/.test(key);
  if (isLocked && password === undefined) {
    throw new LarderError(
      "usage",
      `The key in ${pem.origin} has a password.`,
      "Give it in LARDER_TLS_KEY_PASSWORD, or in a file with --tls-key-password-file.",
    );
  }
  try {
    return createPrivateKey(isLocked ? { key, passphrase: password } : key);
  } catch {
    throw new LarderError(
      "usage",
      isLocked
        ? `The password does not open the key in ${pem.origin}.`
        : `The key in ${pem.origin} is damaged or of an unknown kind.`,
      isLocked
        ? "Check the password. If it is right, change the cipher with `openssl pkey -aes256`."
        : "Give an RSA, ECDSA or Ed25519 key.",
    );
  }
}
