/** The certificate that `--tls-self-signed` keeps in the data directory. */
import {
  createHash,
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
  type X509Certificate,
} from "node:crypto";
import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { hostname, networkInterfaces } from "node:os";
import { join } from "node:path";
import { hasCode, LarderError } from "../../core/errors.ts";
import { DAY } from "../../core/limits.ts";
import { realDisk } from "../../system/disk.ts";
import { TLS_FILES } from "../../system/local_server.ts";
import { writeWithSpare } from "../../system/spare_copy.ts";
import { covers, namesOf } from "./certificate.ts";
import { parseCertificates, parseKey, readPem } from "./pem.ts";

/** Replacing it means a new `login` on every client. */
const LIFETIME_MS = 20 * 365 * DAY;
/** A host of many containers has an address for each. */
const MAX_NAMES = 100;

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

/**
 * Makes what is missing. Clients pin the fingerprint, so the certificate is kept when the machine's
 * name or addresses change, and replaced only if it lacks one of `hosts`, which the user gave.
 */
export async function keepSelfSigned(
  directory: string,
  hosts: string[],
  log: (line: string) => void,
): Promise<{ tlsCert: { path: string }; tlsKey: { path: string } }> {
  const tlsCert = { path: join(directory, TLS_FILES.certificate) };
  const tlsKey = { path: join(directory, TLS_FILES.key) };
  const key = await keepKey(directory);
  const kept = readIfSound(tlsCert, key);
  const given = hosts.flatMap(asInUrl);
  const isGood = kept && Date.parse(kept.validTo) > Date.now() &&
    given.every((name) => covers(kept, name));
  if (isGood) return { tlsCert, tlsKey };

  const names = new Set([
    ...given,
    ...namesOfMachine(),
    ...kept ? namesOf(kept).flatMap(asInUrl) : [],
  ]);
  await write(directory, TLS_FILES.certificate, await issue(key, [...names].slice(0, MAX_NAMES)));
  if (kept) {
    log("Warning: the self-signed certificate had to be replaced. Run `login` again on clients.");
  }
  return { tlsCert, tlsKey };
}

async function keepKey(directory: string): Promise<KeyObject> {
  const path = join(directory, TLS_FILES.key);
  if (!existsSync(path)) {
    const { privateKey } = generateKeyPairSync("ec", { namedCurve: ALGORITHM.namedCurve });
    await write(
      directory,
      TLS_FILES.key,
      String(privateKey.export({ type: "pkcs8", format: "pem" })),
    );
  }
  const hint = "Put the file back, or delete it to have one made. Clients then log in again.";
  try {
    const key = parseKey(readPem({ path }, "--tls-self-signed"));
    if (key.asymmetricKeyDetails?.namedCurve === "prime256v1") return key;
  } catch (error) {
    throw hasCode(error, "usage") ? new LarderError("usage", error.message, hint) : error;
  }
  throw new LarderError(
    "usage",
    `${TLS_FILES.key} in the data directory is not Larder's own.`,
    hint,
  );
}

/** A certificate that is missing or damaged can be made again from the key. */
function readIfSound(source: { path: string }, key: KeyObject): X509Certificate | undefined {
  try {
    const certificates = parseCertificates(readPem(source, "--tls-self-signed"));
    return certificates.find((each) => each.checkPrivateKey(key));
  } catch {
    return undefined;
  }
}

function namesOfMachine(): string[] {
  const machine = hostname();
  const addresses = addressesOfMachine().filter((address) => !/^fe80:/i.test(address));
  return ["localhost", "127.0.0.1", "::1", machine, `${machine.split(".")[0]}.local`, ...addresses]
    .flatMap(asInUrl);
}

function addressesOfMachine(): string[] {
  try {
    return Object.values(networkInterfaces()).flatMap((all = []) => all.map((one) => one.address));
  } catch {
    // A sandboxed service may not list them.
    return [];
  }
}

/** A name as a client will ask for it, or nothing if no client can. */
function asInUrl(name: string): string[] {
  const host = URL.parse(`https://${isIP(name) === 6 ? `[${name}]` : name}`)?.hostname ?? "";
  const bare = host.replace(/^\[|\]$|\.$/g, "");
  const isUsable = isIP(bare) ? !["0.0.0.0", "::"].includes(bare) : /^[\w.-]+$/.test(bare);
  return isUsable ? [bare] : [];
}

async function issue(key: KeyObject, names: string[]): Promise<string> {
  // Loaded here, because few starts need it.
  await import("reflect-metadata");
  const x509 = await import("@peculiar/x509");
  const spki = new Uint8Array(createPublicKey(key).export({ type: "spki", format: "der" }));
  const pkcs8 = new Uint8Array(key.export({ type: "pkcs8", format: "der" }));
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    name: `CN=Larder ${createHash("sha256").update(spki).digest("hex").slice(0, 12)}`,
    // A client's clock may be behind.
    notBefore: new Date(Date.now() - 2 * DAY),
    notAfter: new Date(Date.now() + LIFETIME_MS),
    signingAlgorithm: ALGORITHM,
    keys: {
      publicKey: await crypto.subtle.importKey("spki", spki, ALGORITHM, true, ["verify"]),
      privateKey: await crypto.subtle.importKey("pkcs8", pkcs8, ALGORITHM, false, ["sign"]),
    },
    extensions: [
      // rustls refuses a server that shows an authority's certificate as its own.
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      new x509.SubjectAlternativeNameExtension(
        names.map((value) => ({ type: isIP(value) ? "ip" : "dns", value } as const)),
      ),
    ],
  });
  return `${certificate.toString("pem")}\n`;
}

function write(directory: string, name: string, text: string): Promise<void> {
  return writeWithSpare(realDisk(directory), name, text);
}
