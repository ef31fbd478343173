/** What the server shows in a handshake and what it asks for, read and checked. */
import type { X509Certificate } from "node:crypto";
import { LarderError } from "../../core/errors.ts";
import { readTypedFile } from "../../system/typed_file.ts";
import { parseCertificates, parseKey, type PemSource, readPem } from "./pem.ts";

export interface ServerTlsSettings {
  tlsCert?: PemSource;
  tlsKey?: PemSource;
  tlsKeyPasswordFile?: string;
  /** Has no flag and no key, like the admin token. */
  tlsKeyPassword?: string;
  tlsClientCa?: PemSource;
  tlsSelfSigned?: boolean;
}

/** All but `leaf` are PEM text. */
export interface Credentials {
  leaf: X509Certificate;
  /** The leaf first. */
  chain: string;
  /** Without a password. */
  key: string;
  /** If present, every client must show a certificate that one of these issued. */
  clientCa?: string;
}

/** Refuses TLS settings that contradict each other, so that none is silently left unused. */
export function checkTlsSettings(settings: ServerTlsSettings): void {
  const { tlsCert, tlsKey, tlsClientCa, tlsSelfSigned } = settings;
  if (tlsSelfSigned && (tlsCert || tlsKey)) {
    throw new LarderError(
      "usage",
      "--tls-self-signed makes its own certificate and key.",
      "Leave it out, or leave out --tls-cert and --tls-key.",
    );
  }
  if (tlsCert || tlsSelfSigned || !(tlsKey || tlsClientCa)) return;
  throw new LarderError(
    "usage",
    `${tlsKey ? "--tls-key" : "--tls-client-ca"} needs a certificate for the server.`,
    "Give --tls-cert and --tls-key, or --tls-self-signed.",
  );
}

/** Without `tlsKey`, the key is looked for beside the certificates. */
export function readCredentials(settings: ServerTlsSettings & { tlsCert: PemSource }): Credentials {
  const { tlsCert, tlsKey, tlsClientCa } = settings;
  const certificatePem = readPem(tlsCert, "--tls-cert");
  const keyPem = tlsKey ? readPem(tlsKey, "--tls-key") : certificatePem;
  const certificates = parseCertificates(certificatePem);
  const key = parseKey(keyPem, passwordOf(settings));
  const leaf = certificates.find((each) => each.checkPrivateKey(key));
  if (leaf === undefined) {
    throw new LarderError(
      "usage",
      `The key in ${keyPem.origin} does not match the certificate in ${certificatePem.origin}.`,
      "Give the key that the certificate was made for.",
    );
  }
  return {
    leaf,
    chain: pemOf([leaf, ...certificates.filter((each) => each !== leaf)]),
    key: String(key.export({ type: "pkcs8", format: "pem" })),
    clientCa: tlsClientCa && pemOf(parseCertificates(readPem(tlsClientCa, "--tls-client-ca"))),
  };
}

function pemOf(certificates: X509Certificate[]): string {
  return certificates.map((each) => `${each.toString().trim()}\n`).join("");
}

function passwordOf({ tlsKeyPassword, tlsKeyPasswordFile }: ServerTlsSettings): string | undefined {
  if (tlsKeyPasswordFile === undefined) return tlsKeyPassword;
  return readTypedFile(tlsKeyPasswordFile, "the key's password file").split(/\r?\n/)[0];
}
