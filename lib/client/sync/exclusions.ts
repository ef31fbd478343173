/** The one place that decides which paths a backup omits on purpose. */
import ignore, { type Ignore } from "ignore";
import { joinPath, relativeTo } from "../../core/paths.ts";
import { STORE_FILE } from "../../system/local_server.ts";
import { type Source, Unreadable } from "./source.ts";

export const IGNORE_FILE = ".larderignore";

/** Patterns with gitignore's meaning, for the paths below one directory. */
export interface Rules {
  directory: string;
  patterns: Ignore;
}

function matcher(): Ignore {
  return ignore({ ignorecase: false, allowRelativePaths: true });
}

export function parseRules(directory: string, patterns: string | string[]): Rules {
  return { directory, patterns: matcher().add(patterns) };
}

/**
 * Tells which entries of one directory are excluded. The first of `layers` that mentions an entry
 * decides. Made anew for each directory, because a matcher remembers every path that it is shown.
 */
export function excluderIn(
  directory: string,
  layers: Rules[],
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
  if (source.absolute(path) === own.state) return "the client's state directory";
  if (!names.includes(STORE_FILE)) return undefined;
  try {
    const id: unknown = JSON.parse(source.text(joinPath(path, STORE_FILE)))?.id;
    if (id && id === (own.store ?? id)) return "the server's data directory";
  } catch (error) {
    if (!(error instanceof Unreadable || error instanceof SyntaxError)) throw error;
  }
  return undefined;
}
