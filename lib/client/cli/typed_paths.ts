/** Paths as people type them. */
import { sep } from "node:path";
import { hasCode, LarderError } from "../../core/errors.ts";
import { decodePath, encodePath, type TreePath } from "../../core/paths.ts";
import { userPath } from "../../system/user_folders.ts";

/** Absolute, with a separator at the end if the text had one. */
export function parseTarget(text: string): string {
  // An unset shell variable must not come to mean the current directory.
  if (text === "") {
    throw new LarderError("usage", "The target is empty.", "Give a path, or . for this directory.");
  }
  const path = userPath(text);
  const namesDirectory = text.endsWith("/") || text.endsWith(sep);
  return namesDirectory && !path.endsWith(sep) ? path + sep : path;
}

/**
 * Runs an action on a path on the server. If that is not found, `\xff` is read as that byte, which
 * is how `ls` prints a name that is not UTF-8. The text as typed comes first: a name may hold `\`.
 */
export async function withTypedPath<Result>(
  typed: TreePath,
  action: (path: TreePath) => Promise<Result>,
): Promise<Result> {
  try {
    return await action(typed);
  } catch (error) {
    if (!hasCode(error, "not-found")) throw error;
    const raw = decodePath(encodePath(typed).replace(/%5Cx([89a-f][\da-f])/gi, "%$1"));
    if (raw === typed) throw error;
    return await action(raw);
  }
}
