/** Which names a system can hold. Pure, so that every system's rules are tested on any of them. */
import { hash } from "node:crypto";
import { decodePath, encodePath, nameOf, pathProblem } from "../../core/paths.ts";
import { hasRawBytes, nameFromBytes, nameToBytes } from "../../core/raw_names.ts";
import { plainPath } from "./raw_paths.ts";

export type Platform = typeof Deno.build.os;

/** Windows reads these as separators, streams or devices, or drops them from the end of a name. */
const NOT_ON_WINDOWS =
  /[<>:"\\|?*]|[^ -\u{10FFFF}]|[. ]$|^(con|conin\$|conout\$|prn|aux|nul|(com|lpt)[\d¹²³]) *(\.|$)/iu;
/** The form of `PROGRA~1`, which Windows may have given to a longer name as its second name. */
const SHORT_NAME = /^(?=[^.]{1,8}(\.|$))[^. ]*~\d+(\.[^. ]{1,3})?$/;
/** What a substitute spells in percent escapes. Dots count, so that `aux.a.b` is no device. */
const ESCAPED = /[<>:"\\|?*%.\p{Cc}\u{10FE80}-\u{10FEFF}]/gu;
const EXTENSION = /(?<=.)\.[a-z\d]{1,16}$/is;

/** Why the system cannot hold a name, whatever else is in its directory. */
export function nameProblem(name: string, os: Platform): string | undefined {
  if (os !== "linux" && plainPath(name) === undefined) return "its name is not UTF-8";
  if (os !== "windows") return undefined;
  if (NOT_ON_WINDOWS.test(name)) return "Windows cannot hold its name";
  return SHORT_NAME.test(name)
    ? "Windows may use its name as the short name of another"
    : undefined;
}

/** Why a relative path would not name that very place below a directory, or nothing if it would. */
export function localPathProblem(path: string, os: Platform): string | undefined {
  const problem = pathProblem(path);
  if (problem || os === "linux") return problem;
  return path.split("/").map((name) => nameProblem(name, os)).find(Boolean);
}

/**
 * A name that every system can hold: `a:b.txt` becomes `a%3Ab~` and eight hex digits and `.txt`.
 * It depends on the name alone, so every run picks the same, and twins get different ones.
 */
export function substituteFor(name: string): string {
  const extension = name.match(EXTENSION)?.[0] ?? "";
  const stem = name.slice(0, name.length - extension.length).replace(
    ESCAPED,
    (each) => each === "." ? "%2E" : each === "*" ? "%2A" : encodePath(each),
  );
  return `${stem}~${hash("sha256", name).slice(0, 8)}${extension}`;
}

/** The name that a substitute stands for. Nothing if it is no substitute. */
export function originalOf(substitute: string): string | undefined {
  const [, stem, extension = ""] = substitute.match(/^(.*)~[\da-f]{8}(\.[^.]+)?$/s) ?? [];
  const name = stem === undefined ? undefined : decodePath(stem + extension);
  return name !== undefined && substituteFor(name) === substitute ? name : undefined;
}

/**
 * Equal for two names that some file system may take for one. It errs towards equal, because it
 * only decides when the file system is asked.
 */
export function collisionKeyOf(name: string): string {
  if (/^[ -~]*[^. \P{ASCII}]$/u.test(name)) return name.toLowerCase();
  return (hasRawBytes(name) ? nameFromBytes(nameToBytes(name)) : name)
    .normalize("NFKD").toLowerCase().toUpperCase().toLowerCase().normalize("NFKD")
    .replace(/\p{Default_Ignorable_Code_Point}/gu, "").replace(/[. ]+$/, "");
}

/** Short whatever the name's length, and the same in every run, so that a later run finds it. */
export function tempNameFor(name: string): string {
  return `.larder-${hash("sha256", name).slice(0, 16)}.part`;
}

export function hasTempName(path: string): boolean {
  return /^\.larder-[0-9a-f]{16}\.part$/i.test(nameOf(path));
}
