/** What a server's certificate says: whom it names, and why a client would refuse it. */
import type { X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import { DAY } from "../../core/limits.ts";

/** Automatic renewals come with more than this left, so less means that one has failed. */
const EXPIRY_WARNING_MS = 7 * DAY;

/** Its host names and addresses. */
export function namesOf(certificate: X509Certificate): string[] {
  const entries = certificate.subjectAltName?.matchAll(/(?:DNS|IP Address):([^,\s]+)/g) ?? [];
  return [...entries].map(([, name]) => name);
}

export function covers(certificate: X509Certificate, host: string): boolean {
  return (isIP(host) ? certificate.checkIP(host) : certificate.checkHost(host)) !== undefined;
}

/** The server starts in spite of these, because a renewal can mend them while it runs. */
export function warningsAbout(certificate: X509Certificate, now = Date.now()): string[] {
  const left = Date.parse(certificate.validTo) - now;
  return [
    left < 0 && `expired on ${certificate.validTo}. Clients refuse it until it is renewed.`,
    left >= 0 && left < EXPIRY_WARNING_MS && `expires on ${certificate.validTo}. Renew it.`,
    Date.parse(certificate.validFrom) > now &&
    `is not valid before ${certificate.validFrom}. Check this machine's clock.`,
    namesOf(certificate).length === 0 &&
    "has no subjectAltName, so clients refuse it. Make one that names this server there.",
  ].flatMap((problem) => problem ? `Warning: the TLS certificate ${problem}` : []);
}
