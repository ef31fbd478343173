/** Certificates for tests: authorities, and what they issue to servers and clients. */
import "reflect-metadata";
import { KeyObject } from "node:crypto";
import { isIP } from "node:net";
import * as x509 from "@peculiar/x509";
import { DAY } from "../../lib/core/limits.ts";

/** `cert` and `key` are PEM text. */
export interface Issued {
  cert: string;
  key: string;
  subject: string;
  keys: CryptoKeyPair;
}

export interface CertificateOptions {
  commonName?: string;
  /** Host names and addresses. By default, `localhost` and `127.0.0.1`. */
  names?: string[];
  /** Without one, the certificate signs itself. */
  issuer?: Issued;
  isAuthority?: boolean;
  expired?: boolean;
}

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

export function makeAuthority(commonName = "Test authority", issuer?: Issued): Promise<Issued> {
  return makeCertificate({ commonName, issuer, isAuthority: true });
}

/** A certificate that serves a server or a client. */
export async function makeCertificate(options: CertificateOptions = {}): Promise<Issued> {
  const { commonName = "localhost", names = ["localhost", "127.0.0.1"], issuer } = options;
  const keys = await crypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
  const subject = `CN=${commonName}`;
  const certificate = await x509.X509CertificateGenerator.create({
    subject,
    issuer: issuer?.subject ?? subject,
    notBefore: new Date(Date.now() - 2 * DAY),
    notAfter: new Date(Date.now() + (options.expired ? -DAY : 90 * DAY)),
    publicKey: keys.publicKey,
    signingKey: (issuer?.keys ?? keys).privateKey,
    signingAlgorithm: ALGORITHM,
    extensions: [
      options.isAuthority
        ? new x509.BasicConstraintsExtension(true, undefined, true)
        : new x509.SubjectAlternativeNameExtension(
          names.map((value) => ({ type: isIP(value) ? "ip" : "dns", value })),
        ),
    ],
  });
  const key = String(KeyObject.from(keys.privateKey).export({ type: "pkcs8", format: "pem" }));
  return { cert: `${certificate.toString("pem")}\n`, key, subject, keys };
}
