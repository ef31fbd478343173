/** From the settings to the places that hold mirrors and the cold tier. */
import { dirname, relative, sep } from "node:path";
import { LarderError } from "../../core/errors.ts";
import { quoted } from "../../core/text.ts";
import { folderBackend } from "../../store/backends/folder.ts";
import type { MirrorPlace } from "../../store/backends/mirror_contents.ts";
import { type BucketName, describeBucket } from "../../store/backends/s3_address.ts";
import type { Runtime } from "../../store/base/jobs.ts";
import type { Settings } from "../settings.ts";
import { type MirrorAddress, parseEndpoint, parseRegion } from "./addresses.ts";
import { credentialSource } from "./credentials.ts";
import { keySource } from "./key_file.ts";

type Connect = (runtime: Pick<Runtime, "log" | "repairs" | "stopped">) => MirrorPlace[];
type BucketOpener = (name: BucketName, stopped: AbortSignal) => MirrorPlace["backend"];

export function urlOf(address: MirrorAddress): string {
  return typeof address === "string" ? address : describeBucket(address);
}

/** Nothing if the settings name none. It refuses what is wrong with them, and touches no place. */
export async function placesOf(settings: Settings): Promise<Connect | undefined> {
  const { coldStore, data, keyFile, mirrorEncrypt, mirrors = [], scrubBudget } = settings;
  const addresses = [...coldStore ? [coldStore] : [], ...mirrors];
  if (addresses.length === 0) return undefined;
  requireApart(addresses, data);
  const hasBucket = addresses.some((address) => typeof address !== "string");
  if (hasBucket) requireKeyFile(settings, coldStore ? "--cold-store" : "A mirror in a bucket");
  if (mirrorEncrypt) requireKeyFile(settings, "--mirror-encrypt");
  const openBucket = hasBucket ? await bucketOpener(settings) : undefined;
  return (runtime) => {
    const key = keyFile === undefined ? undefined : keySource(keyFile, runtime);
    return addresses.map((address): MirrorPlace => {
      const url = urlOf(address);
      const common = { url, key: key ?? (() => Promise.reject(keyNotGiven(url))) };
      if (typeof address !== "string") {
        const backend = openBucket!(address, runtime.stopped);
        return {
          ...common,
          kind: "bucket",
          backend,
          isColdStore: address === coldStore,
          scrubBytesPerDay: scrubBudget,
        };
      }
      const backend = folderBackend(address, runtime.stopped);
      const sharesDiskWithData = (): Promise<boolean> => areOnOneDisk(address, data);
      return {
        ...common,
        kind: "directory",
        backend,
        encrypts: mirrorEncrypt,
        make: backend.make,
        sharesDiskWithData,
      };
    });
  };
}

async function bucketOpener(
  { s3Addressing, s3Credentials, s3Endpoint, s3Region }: Settings,
): Promise<BucketOpener> {
  const variables = Deno.env.toObject();
  const credentials = credentialSource(variables, s3Credentials);
  const named = variables.AWS_ENDPOINT_URL_S3 || variables.AWS_ENDPOINT_URL;
  const service = {
    endpoint: s3Endpoint ?? (named ? parseEndpoint(named) : undefined),
    region: parseRegion(
      s3Region ?? (variables.AWS_REGION || variables.AWS_DEFAULT_REGION || "us-east-1"),
    ),
    style: s3Addressing,
  };
  const { s3Backend } = await import("../../store/backends/s3.ts");
  return (name, stopped) => s3Backend({ ...name, ...service }, credentials, stopped);
}

function requireApart(addresses: MirrorAddress[], data: string): void {
  const seen = new Set<string>();
  for (const address of addresses) {
    const url = urlOf(address);
    const real = typeof address === "string" ? realPath(address) : url;
    if (seen.has(real)) {
      throw new LarderError(
        "usage",
        `${quoted(url)} is given twice.`,
        "Give each mirror a place of its own.",
      );
    }
    seen.add(real);
    const way = relative(realPath(data), real);
    if (typeof address === "string" && way.split(sep)[0] !== ".." && !/^([a-z]:|\\)/i.test(way)) {
      const message = `The mirror ${
        quoted(url)
      } lies in the data directory, and would be lost with it.`;
      throw new LarderError("usage", message, "Put it on another disk.");
    }
  }
}

/** As far as it exists. */
function realPath(path: string): string {
  try {
    return Deno.realPathSync(path);
  } catch {
    return dirname(path) === path
      ? path
      : realPath(dirname(path)) + path.slice(dirname(path).length);
  }
}

function areOnOneDisk(...paths: [string, string]): Promise<boolean> {
  return Promise.all(paths.map((path) => Deno.stat(path))).then(
    ([a, b]) => a.dev === b.dev,
    () => false,
  );
}

function keyNotGiven(url: string): LarderError {
  return new LarderError(
    "wrong-key",
    `The mirror ${quoted(url)} is encrypted.`,
    "Name its key with --key-file.",
  );
}

/** `what` is the flag or command that needs the key. */
export function requireKeyFile({ keyFile }: Settings, what: string): string {
  if (keyFile) return keyFile;
  throw new LarderError(
    "usage",
    `${what} needs --key-file, for the key that encrypts everything there.`,
    "Name the store's key file. The first start on a new place makes the file that you name.",
  );
}
