/** Which files a server takes. Every kind of upload asks here, and so does the client before it sends. */
import { LarderError } from "./errors.ts";
import { nameOf } from "./paths.ts";
import { quoted } from "./text.ts";
import { formatSize } from "./units.ts";

export interface FileRules {
  maxFileSize: number;
  /** Endings in lower case, without the first dot. Absent if every type is allowed. */
  allowedTypes?: string[];
}

export const ANY_FILE: FileRules = { maxFileSize: Number.MAX_SAFE_INTEGER };

/** Reads a list such as `jpg, .PNG, tar.gz`. */
export function parseTypes(text: string): string[] {
  const types = text.split(",").map((each) => folded(each.trim()).replace(/^\*?\./, ""))
    .filter(Boolean);
  if (types.length > 0 && types.every((type) => /^[^\s./\\*]+(\.[^\s./\\*]+)*$/.test(type))) {
    return [...new Set(types)];
  }
  throw new LarderError(
    "usage",
    `${quoted(text)} is not a list of file name endings.`,
    "Write them with commas between them, such as jpg,png,tar.gz.",
  );
}

function folded(text: string): string {
  return text.normalize().toLowerCase();
}

function typeProblem({ allowedTypes }: FileRules, path: string): string | undefined {
  if (!allowedTypes) return undefined;
  const name = folded(nameOf(path));
  if (allowedTypes.some((type) => name.endsWith(`.${type}`))) return undefined;
  return `is not of a type that the server takes (--allow-type ${allowedTypes.join(",")})`;
}

function sizeProblem({ maxFileSize }: FileRules, size: number): string | undefined {
  if (size <= maxFileSize) return undefined;
  return `is over the limit of ${formatSize(maxFileSize)} for one file`;
}

/** Why a pass must leave a file out, if it must. */
export function fileProblem(rules: FileRules, path: string, size: number): string | undefined {
  const problem = typeProblem(rules, path) ?? sizeProblem(rules, size);
  return problem && `it ${problem}`;
}

/** Refuses a file for as much as is known of it. `size` may be that of its first part. */
export function requireAllowed(
  rules: FileRules,
  { path, size = 0 }: { path?: string; size?: number },
): void {
  const wrongType = path === undefined ? undefined : typeProblem(rules, path);
  const problem = wrongType ?? sizeProblem(rules, size);
  if (!problem) return;
  throw new LarderError(
    wrongType ? "type-not-allowed" : "too-large",
    `${path === undefined ? "The upload" : quoted(path)} ${problem}. Nothing was stored.`,
    wrongType
      ? "Leave it out, or add its ending to the server's --allow-type."
      : "Leave it out, or start the server with a larger --max-file-size.",
  );
}
