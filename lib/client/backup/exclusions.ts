/** The one place that decides which paths a backup omits on purpose. */
import { Buffer } from "node:buffer";
import ignore, { type Ignore } from "ignore";
import { MiB } from "../../core/limits.ts";
import { joinPath, nameOf, parentOf, relativeTo } from "../../core/paths.ts";
import { nameFromBytes } from "../../core/raw_names.ts";
import { decodeTypedText } from "../../core/text.ts";
import { STORE_FILE } from "../../system/local_server.ts";
import { withSlashes } from "../fs/platform.ts";
import { escaped } from "../fs/raw_paths.ts";
import { type Source, Unreadable } from "../fs/source.ts";

export const IGNORE_FILE = ".larderignore";
/** See https://bford.info/cachedir/. */
export const CACHE_TAG = "CACHEDIR.TAG";
const CACHE_SIGNATURE = "Signature: 8a477f597d28d172789f06886806bc55";
/** Far more than anyone types. Such a file is held in memory whole. */
export const MAX_CONTROL_FILE_BYTES = MiB;
const MAX_KNOWN_DIRECTORIES = 10_000;

/** Patterns with gitignore's meaning, for the paths below one directory. */
export interface IgnoreRules {
  directory: string;
  patterns: Ignore;
}

export interface ExclusionOptions {
  source: Source;
  /** The path should be in the backup, and is not. */
  leaveOut(path: string, reason: string): void;
  /** The path is of a sort that no backup holds. */
  skip(path: string, what: string): void;
}

export interface DirectoryExclusions {
  /** From `--exclude`. They outrank every ignore file. */
  flags: IgnoreRules[];
  /** From the ignore files in and above the directory, the deepest first. */
  rules: IgnoreRules[];
  excludes(path: string, isDirectory: boolean): boolean;
}

/** What holds above the folder. */
export function flagExclusions(exclude: string[]): DirectoryExclusions {
  // A keyboard and a file system may compose an accent differently.
  const patterns = exclude
    .flatMap((each) => [...new Set([each, each.normalize("NFC"), each.normalize("NFD")])])
    .map((each) => escaped(withSlashes(each, Deno.build.os)));
  const flags = patterns.length > 0 ? [parseRules("", patterns)] : [];
  return { flags, rules: [], excludes: () => false };
}

/** `names` are all of the directory's entries, if it was listed. */
export function exclusionsIn(
  { source, leaveOut, skip }: ExclusionOptions,
  directory: string,
  { flags, rules }: DirectoryExclusions,
  names?: string[],
): DirectoryExclusions {
  const mayHold = (name: string): boolean => names?.includes(name) ?? true;
  const file = joinPath(directory, IGNORE_FILE);
  try {
    if (mayHold(IGNORE_FILE) && source.stat(file)) rules = [readRules(source, directory), ...rules];
  } catch (error) {
    if (!(error instanceof Unreadable)) throw error;
    // They exclude nothing then: too much in a backup is the lesser harm.
    leaveOut(file, `its rules are not applied: ${error.message}`);
  }
  // Whoever names a cache as the folder wants it backed up.
  if (directory !== "" && mayHold(CACHE_TAG) && isCache(source, directory)) {
    skip(directory, `a cache, says its ${CACHE_TAG}`);
    return { flags, rules, excludes: (entry) => nameOf(entry) !== CACHE_TAG };
  }
  return { flags, rules, excludes: excluderIn(directory, [...flags, ...rules]) };
}

/**
 * Decides without a `stat` of the path, which may hang or fail, unless the file system's listing does
 * not tell what it is and a pattern is for directories alone.
 */
export async function isExcluded(
  source: Source,
  { excludes }: DirectoryExclusions,
  path: string,
): Promise<boolean> {
  const asDirectory = excludes(path, true);
  if (asDirectory === excludes(path, false)) return asDirectory;
  const listing = await source.list(parentOf(path));
  if (!listing.has(nameOf(path))) return false;
  return excludes(path, listing.get(nameOf(path)) ?? source.stat(path)?.kind === "directory");
}

/** The rules within each directory. Nothing for one that is itself excluded. */
function exclusionsOf(
  source: Source,
  exclude: string[],
): (directory: string) => DirectoryExclusions | undefined {
  const silent = { source, leaveOut() {}, skip() {} };
  const known = new Map<string, DirectoryExclusions | undefined>();
  return function within(directory) {
    if (!known.has(directory)) {
      const above = directory === "" ? flagExclusions(exclude) : within(parentOf(directory));
      const isIn = above && (directory === "" || !above.excludes(directory, true));
      if (known.size >= MAX_KNOWN_DIRECTORIES) known.clear();
      known.set(directory, isIn ? exclusionsIn(silent, directory, above) : undefined);
    }
    return known.get(directory);
  };
}

export type Excluder = DirectoryExclusions["excludes"];

/** For any path of the folder, whether or not it is there. */
export function excluderOf(source: Source, exclude: string[]): Excluder {
  const within = exclusionsOf(source, exclude);
  return (path, isDirectory) =>
    path !== "" && (within(parentOf(path))?.excludes(path, isDirectory) ?? true);
}

/** The paths that a scan would look at. One that cannot be judged is among them. */
export async function withoutExcluded(
  source: Source,
  exclude: string[],
  paths: string[],
): Promise<string[]> {
  const within = exclusionsOf(source, exclude);
  const kept: string[] = [];
  for (const path of paths) {
    const rules = within(parentOf(path));
    const isOut = path !== "" &&
      (!rules || await isExcluded(source, rules, path).catch(() => false));
    if (!isOut) kept.push(path);
  }
  return kept;
}

/** Patterns of `--exclude` that have yet to match anything. One that never does is likely a slip. */
export class UnmatchedPatterns {
  readonly #matchers: Map<string, Ignore>;

  constructor(patterns: string[]) {
    this.#matchers = new Map(
      patterns.filter((each) => !each.startsWith("!"))
        .map((each) => [each, flagExclusions([each]).flags[0].patterns]),
    );
  }

  /** For each path that a scan has found excluded. */
  note(path: string, isDirectory: boolean): void {
    for (const [pattern, rules] of this.#matchers) {
      const isMatch = matcher().add(rules).ignores(path + (isDirectory ? "/" : ""));
      if (isMatch) this.#matchers.delete(pattern);
    }
  }

  /** Gives each only once. */
  take(): string[] {
    const patterns = [...this.#matchers.keys()];
    this.#matchers.clear();
    return patterns;
  }
}

function matcher(): Ignore {
  return ignore({ ignorecase: false, allowRelativePaths: true });
}

export function parseRules(directory: string, patterns: string | string[]): IgnoreRules {
  return { directory, patterns: matcher().add(patterns) };
}

/** The rules of the ignore file in a directory. */
function readRules(source: Source, directory: string): IgnoreRules {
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
function isCache(source: Source, directory: string): boolean {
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
