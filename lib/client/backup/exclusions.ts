/** The one place that decides which paths a backup omits on purpose. */
import { Buffer } from "node:buffer";
import ignore, { type Ignore } from "ignore";
import { MiB } from "../../core/limits.ts";
import { joinPath, relativeTo } from "../../core/paths.ts";
import { nameFromBytes } from "../../core/raw_names.ts";
import { decodeTypedText } from "../../core/text.ts";
import { STORE_FILE } from "../../system/local_server.ts";
import { escaped } from "../fs/raw_paths.ts";
import { type Source, Unreadable } from "../fs/source.ts";

export const IGNORE_FILE = ".larderignore";
/** See https://bford.info/cachedir/. */
export const CACHE_TAG = "CACHEDIR.TAG";
const CACHE_SIGNATURE = "Signature: 8a477f597d28d172789f06886806bc55";
/** Far more than anyone types. Such a file is held in memory whole. */
const MAX_CONTROL_FILE_BYTES = MiB;

/** Patterns with gitignore's meaning, for the paths below one directory. */
export interface IgnoreRules {
  directory: string;
  patterns: Ignore;
}

function matcher(): Ignore {
  return ignore({ ignorecase: false, allowRelativePaths: true });
}

export function parseRules(directory: string, patterns: string | string[]): IgnoreRules {
  return { directory, patterns: matcher().add(patterns) };
}

/** The rules of the ignore file in a directory. */
export function readRules(source: Source, directory: string): IgnoreRules {
  const bytes = source.head(joinPath(directory, IGNORE_FILE), MAX_CONTROL_FILE_BYTES + 1);
  if (bytes.length > MAX_CONTROL_FILE_BYTES) throw new Unreadable("it is larger than 1 MiB");
  const text = decodeTypedText(bytes);
  if (text !== undefined) return parseRules(directory, escaped(text));
  if (bytes.includes(0)) throw new Unreadable("it is not text");
  // An older encoding. A line matches names of the same bytes, as in git, and of the same letters.
  const western = new TextDecoder("windows-1252");
  const lines = Buffer.from(bytes).toString("latin1").replace(/^\xEF\xBB\xBF/, "").split(/[\r\n]+/)
    .map((line) => Buffer.from(line, "latin1"));
  return parseRules(
    directory,
    lines.flatMap((line) => [nameFromBytes(line), western.decode(line)]),
  );
}

/** Whether a directory is tagged as a cache. A tag that cannot be read excludes nothing. */
export function isCache(source: Source, directory: string): boolean {
  try {
    const head = source.head(joinPath(directory, CACHE_TAG), CACHE_SIGNATURE.length);
    return Buffer.from(head).toString("latin1") === CACHE_SIGNATURE;
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    return false;
  }
}

/**
 * Tells which entries of one directory are excluded. The first of `layers` that mentions an entry
 * decides. Made anew for each directory, because a matcher remembers every path that it is shown.
 */
export function excluderIn(
  directory: string,
  layers: IgnoreRules[],
): (path: string, isDirectory: boolean) => boolean {
  const matchers = layers.map((rules) => {
    const patterns = matcher().add(rules.patterns);
    // The scan has come this far, so no layer may hold the directories above against an entry.
    const below = relativeTo(rules.directory, directory);
    const depth = below === "" ? 0 : below.split("/").length;
    for (let level = 1; level <= depth; level++) patterns.add(`!/${"*/".repeat(level)}`);
    return { directory: rules.directory, patterns };
  });
  return (path, isDirectory) => {
    for (const { directory, patterns } of matchers) {
      const verdict = patterns.test(relativeTo(directory, path) + (isDirectory ? "/" : ""));
      if (verdict.ignored || verdict.unignored) return verdict.ignored;
    }
    return false;
  };
}

/** Larder's own directories. Backing one up would change it, and so start another pass. */
export interface OwnDirectories {
  /** The real path of the client's state. */
  state: string;
  /** The id of the server's store. If it is not known, any data directory may be the server's. */
  store?: string;
}

/** Which of Larder's own directories this is, if any. */
export function ownDirectoryAt(
  source: Source,
  path: string,
  names: string[],
  own: OwnDirectories,
): string | undefined {
  if (source.isAt(path, own.state)) return "the client's state directory";
  if (!names.includes(STORE_FILE)) return undefined;
  try {
    const bytes = source.head(joinPath(path, STORE_FILE), MAX_CONTROL_FILE_BYTES);
    const id: unknown = JSON.parse(decodeTypedText(bytes) ?? "")?.id;
    if (id && id === (own.store ?? id)) return "the server's data directory";
  } catch (error) {
    if (!(error instanceof Unreadable || error instanceof SyntaxError)) throw error;
  }
  return undefined;
}
