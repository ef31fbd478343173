/** One table gives each setting its flag, its `LARDER_*` variable and its key in a config file. */
import { LarderError } from "../core/errors.ts";
import { parseTypes } from "../core/file_rules.ts";
import { SECOND } from "../core/limits.ts";
import { policyProblem } from "../core/policy.ts";
import { DEFAULT_PORT } from "../core/protocol.ts";
import { quoted } from "../core/text.ts";
import { parseDuration, parseSize } from "../core/units.ts";
import type { BucketName } from "../store/backends/s3_address.ts";
import { defaultDataDirectory } from "../system/user_folders.ts";
import { type AlertFormat, parseAlertFormat } from "./alert_formats.ts";
import { parseHostNames } from "./auth/host.ts";
import {
  type MirrorAddress,
  parseAddressing,
  parseBucketUrl,
  parseEndpoint,
  parseMirror,
  parseRegion,
  splitMirrors,
} from "./mirrors/addresses.ts";
import { parsePublicUrl, type PublicUrl } from "./public_url.ts";
import type { ServerTlsSettings } from "./tls/credentials.ts";
import { parsePemSource } from "./tls/pem.ts";
import { parseAlertUrl } from "./webhook.ts";

export interface Settings extends ServerTlsSettings {
  /** An absolute path. */
  data: string;
  host: string;
  port: number;
  publicUrl?: PublicUrl;
  allowHost?: string[];
  noAuth: boolean;
  /** In milliseconds. */
  coldAfter: number;
  silentAfter: number;
  /** A secret. */
  alertUrl?: string;
  alertFormat: AlertFormat;
  /** A policy as it was written, and known to parse. */
  keep?: string;
  maxFileSize: number;
  allowedTypes?: string[];
  mirrors?: MirrorAddress[];
  mirrorGrace: number;
  mirrorAway?: number;
  mirrorEncrypt?: boolean;
  coldStore?: BucketName;
  s3Endpoint?: string;
  s3Region?: string;
  s3Addressing?: "path" | "virtual";
  s3Credentials?: string;
  keyFile?: string;
  /** Bytes a day. */
  scrubBudget: number;
  /** Has no flag and no key, because process lists and config files are seen by too many. */
  adminToken?: string;
}

export interface Setting<Value> {
  /** The flag without its dashes, and the key in a config file. */
  name: string;
  /** Absent for a switch. */
  argument?: string;
  description: string;
  /** Without one, a setting that is not given is undefined. */
  fallback?(): string;
  /** Present if it may be given several times. It cuts a variable's text into those. */
  split?(text: string): string[];
  /** Its text is a list with commas, which a config file may write as an array. */
  list?: "once" | "repeatable";
  /** `locate` makes a path absolute, from the place where it was written. */
  parse(text: string, locate: (path: string) => string): Value;
}

type TableKey = Exclude<keyof Settings, "adminToken" | "tlsKeyPassword">;

/** Every setting, in the order of `--help`. One that may be repeated parses to a list of one. */
export const TABLE: { [Key in TableKey]-?: Setting<Settings[Key]> } = {
  data: {
    name: "data",
    argument: "dir",
    description: "where the backups are kept",
    fallback: defaultDataDirectory,
    parse: (text, locate) => locate(requireText(text)),
  },
  host: {
    name: "host",
    argument: "address",
    description: "the address to listen on; 0.0.0.0 for all",
    fallback: () => "127.0.0.1",
    parse: (text) => requireText(text).trim().replace(/^\[(.*)\]$/, "$1"),
  },
  port: {
    name: "port",
    argument: "number",
    description: "the port to listen on; 0 takes any free one",
    fallback: () => String(DEFAULT_PORT),
    parse: parsePort,
  },
  publicUrl: {
    name: "public-url",
    argument: "url",
    description: "the address behind a proxy, sub-path included",
    parse: parsePublicUrl,
  },
  allowHost: {
    name: "allow-host",
    argument: "names",
    description: "more host names that browsers may use, with commas",
    parse: parseHostNames,
    list: "repeatable",
  },
  noAuth: {
    name: "no-auth",
    description: "ask for no token; only with a loopback host",
    fallback: () => "false",
    parse: parseSwitch,
  },
  coldAfter: {
    name: "cold-after",
    argument: "duration",
    description: "time until a file is compressed, and is on every mirror",
    fallback: () => "10m",
    parse: parseDuration,
  },
  keep: {
    name: "keep",
    argument: "policy",
    description: "prune daily, such as all=7d,daily=30d,weekly=1y",
    list: "once",
    parse(text) {
      // It throws only for one that cannot be read. Any other must not keep a server from starting.
      policyProblem(text);
      return text;
    },
  },
  alertUrl: {
    name: "alert-url",
    argument: "url",
    description: "a webhook to which each alert is posted",
    parse: parseAlertUrl,
  },
  alertFormat: {
    name: "alert-format",
    argument: "name",
    description: "json (also for Slack and Discord), ntfy, teams or google-chat",
    fallback: () => "json",
    parse: parseAlertFormat,
  },
  silentAfter: {
    name: "silent-after",
    argument: "duration",
    description: "alert when a folder is not heard from for so long",
    fallback: () => "3d",
    parse: parseSilence,
  },
  maxFileSize: {
    name: "max-file-size",
    argument: "size",
    description: "the largest file that the server takes",
    fallback: () => "16TiB",
    parse: parseSize,
  },
  allowedTypes: {
    name: "allow-type",
    argument: "endings",
    description: "take only files with these endings, such as jpg,tar.gz",
    parse: parseTypes,
    list: "repeatable",
  },
  tlsCert: {
    name: "tls-cert",
    argument: "file",
    description: "serve HTTPS with this certificate and its chain",
    parse: (text, locate) => parsePemSource(requireText(text), locate),
  },
  tlsKey: {
    name: "tls-key",
    argument: "file",
    description: "the certificate's private key",
    parse: (text, locate) => parsePemSource(requireText(text), locate),
  },
  tlsKeyPasswordFile: {
    name: "tls-key-password-file",
    argument: "file",
    description: "holds the key's password",
    parse: (text, locate) => locate(requireText(text)),
  },
  tlsSelfSigned: {
    name: "tls-self-signed",
    description: "serve HTTPS with a certificate of its own",
    parse: parseSwitch,
  },
  tlsClientCa: {
    name: "tls-client-ca",
    argument: "file",
    description: "require client certificates from this authority",
    parse: (text, locate) => parsePemSource(requireText(text), locate),
  },
  mirrors: {
    name: "mirror",
    argument: "dir|s3://bucket/prefix",
    description: "keep a second, whole copy there; may be repeated",
    split: splitMirrors,
    parse: (text, locate) => [parseMirror(text, locate)],
  },
  mirrorGrace: {
    name: "mirror-grace",
    argument: "duration",
    description: "how long a mirror keeps what was pruned or purged",
    fallback: () => "7d",
    parse: parseDuration,
  },
  mirrorAway: {
    name: "mirror-away",
    argument: "duration",
    description: "how long a mirror may be unplugged without an alert",
    parse: parseDuration,
  },
  mirrorEncrypt: {
    name: "mirror-encrypt",
    description: "encrypt each mirror in a directory that is new",
    parse: parseSwitch,
  },
  coldStore: {
    name: "cold-store",
    argument: "s3://bucket/prefix",
    description: "keep the cold tier in a bucket, not on the local disk",
    parse: parseBucketUrl,
  },
  keyFile: {
    name: "key-file",
    argument: "file",
    description: "the key for buckets and encrypted mirrors; made at first use",
    parse: (text, locate) => locate(requireText(text)),
  },
  s3Endpoint: {
    name: "s3-endpoint",
    argument: "url",
    description: "the address of an S3 service other than AWS",
    parse: parseEndpoint,
  },
  s3Region: {
    name: "s3-region",
    argument: "name",
    description: "the bucket's region, if not AWS_REGION or us-east-1",
    parse: parseRegion,
  },
  s3Addressing: {
    name: "s3-addressing",
    argument: "style",
    description: "path or virtual; by itself virtual on AWS and path elsewhere",
    parse: parseAddressing,
  },
  s3Credentials: {
    name: "s3-credentials",
    argument: "file",
    description: "an AWS credentials file, in place of the AWS_* variables",
    parse: (text, locate) => locate(requireText(text)),
  },
  scrubBudget: {
    name: "scrub-budget",
    argument: "size",
    description: "what the scrub may read from each bucket in a day",
    fallback: () => "1GiB",
    parse: parseSize,
  },
};

function requireText(text: string): string {
  if (text.trim() !== "") return text;
  throw new LarderError("usage", "The value is empty.", "Give one, or leave the setting out.");
}

function parseSilence(text: string): number {
  const duration = parseDuration(text);
  if (duration >= SECOND) return duration;
  throw new LarderError("usage", "No client reports in that often.", "Give at least 1s.");
}

function parsePort(text: string): number {
  if (/^\d+$/.test(text.trim()) && Number(text) <= 65535) return Number(text);
  throw new LarderError(
    "usage",
    `${quoted(text)} is not a port.`,
    "Write a number up to 65535, or 0 for any free port.",
  );
}

function parseSwitch(text: string): boolean {
  if (/^(true|yes|on|1)$/i.test(text.trim())) return true;
  if (/^(false|no|off|0)$/i.test(text.trim())) return false;
  throw new LarderError("usage", `${quoted(text)} is neither on nor off.`, "Write true or false.");
}
