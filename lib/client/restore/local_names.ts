/** Which names a system can hold. Pure, so that every system's rules are tested on any of them. */
import { Buffer, isUtf8 } from "node:buffer";
import { hash } from "node:crypto";
import { nameOf, pathProblem } from "../../core/paths.ts";
import { hasRawBytes, nameToBytes } from "../../core/raw_names.ts";

/** Windows reads these as separators, streams or devices, or drops them from the end of a name. */
const NOT_ON_WINDOWS = /[<>:"\\|?*\p{Cc}]|[. ]$|^(con|prn|aux|nul|(com|lpt)[\d¹²³]) *(\.|$)/iu;

/** Why a relative path would not name that very place below a directory, or nothing if it would. */
export function localPathProblem(path: string, os: typeof Deno.build.os): string | undefined {
  if (os === "windows" && path.split("/").some((name) => NOT_ON_WINDOWS.test(name))) {
    return "Windows cannot hold its name";
  }
  return pathProblem(path);
}

/** A name or link target as the file system takes it. Nothing if its bytes are not UTF-8. */
export function localText(text: string): string | undefined {
  if (!hasRawBytes(text)) return text;
  const bytes = Buffer.from(nameToBytes(text));
  return isUtf8(bytes) ? bytes.toString() : undefined;
}

/** Short whatever the name's length, and the same in every run, so that a later run finds it. */
export function partNameFor(name: string): string {
  return `.larder-${hash("sha256", name).slice(0, 16)}.part`;
}

export function hasPartName(path: string): boolean {
  return /^\.larder-[0-9a-f]{16}\.part$/.test(nameOf(path));
}
