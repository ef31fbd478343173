/** How paths, names, links and errors differ between systems. Pure, so any one tests them all. */
import { posix, win32 } from "node:path";
import { systemCode } from "../../core/errors.ts";
import { pathProblem } from "../../core/paths.ts";
import { plainPath } from "./raw_paths.ts";

export type Platform = typeof Deno.build.os;

/** From winerror.h. A scanner that holds a new file open causes any of the first three. */
const WINDOWS_ERRORS = { accessDenied: 5, sharing: 32, lock: 33, privilegeNotHeld: 1314 };
/** Virus scanners and indexers let go within a moment. A program that does not is reported. */
const RENAME_PAUSES_MS = [10, 40, 150, 500, 1500];
/** Windows reads these as separators, streams or devices, or drops them from the end of a name. */
const NOT_ON_WINDOWS =
  /[<>:"\\|?*]|[^ -\u{10FFFF}]|[. ]$|^(con|conin\$|conout\$|prn|aux|nul|(com|lpt)[\d¹²³]) *(\.|$)/iu;
/** The form of `PROGRA~1`, which Windows may have given to a longer name as its second name. */
const SHORT_NAME = /^(?=[^.]{1,8}(\.|$))[^. ]*~\d+(\.[^. ]{1,3})?$/;

/** An absolute path as the system takes it. The prefix lifts Windows's limit of 260 characters. */
export function systemPath(path: string, os: Platform): string {
  return os === "windows" ? win32.toNamespacedPath(win32.normalize(path)) : path;
}

/** A path below a root, as the system takes it. It is not normalised, so `aux` or `a.` stays. */
export function nativePath(root: string, path: string, os: Platform): string {
  if (os !== "windows") return path === "" ? root : `${root === "/" ? "" : root}/${path}`;
  const base = root.startsWith("\\\\?\\") ? root : systemPath(root, os);
  return path === "" ? base : `${base.replace(/\\$/, "")}\\${path.replaceAll("/", "\\")}`;
}

/** Takes the `\\?\` off a path or a junction's target, where the rest can stand without it. */
export function ordinaryPath(path: string, os: Platform): string {
  if (os !== "windows") return path;
  return path.replace(/^\\[\\?]\?\\UNC\\/, "\\\\").replace(/^\\[\\?]\?\\(?=[a-z]:)/i, "");
}

/** The way from a folder to a native path, with `/`. Nothing if it lies outside. */
export function pathBelow(root: string, path: string, os: Platform): string | undefined {
  const { relative, isAbsolute, sep } = os === "windows" ? win32 : posix;
  const way = relative(ordinaryPath(root, os), ordinaryPath(path, os));
  const names = way.split(sep);
  return names[0] === ".." || isAbsolute(way) ? undefined : names.join("/");
}

/** What a folder is called in the tree by default. A whole drive goes by its letter. */
export function folderName(folder: string, os: Platform): string {
  if (os !== "windows") return posix.basename(folder);
  const path = ordinaryPath(folder, os);
  return /^[a-z]:\\?$/i.test(path) ? path[0].toUpperCase() : win32.basename(path);
}

/** A path or pattern from the command line, where Windows users separate names with a backslash. */
export function withSlashes(typed: string, os: Platform): string {
  return os === "windows" ? typed.replaceAll("\\", "/") : typed;
}

/** Whether a file commonly answers to other spellings of its name. */
export function foldsNames(os: Platform): boolean {
  return os === "windows" || os === "darwin";
}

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

/** Windows does not follow a link whose target has forward slashes. */
export function linkText(target: string, os: Platform): string {
  return os === "windows" ? target.replaceAll("/", "\\") : target;
}

/**
 * Where a Windows link leads. Nothing for a share or device other than the link's own: looking
 * there would send the user's credentials to a host that the server chose.
 */
export function windowsDestination(link: string, target: string): string | undefined {
  const place = ordinaryPath(link, "windows");
  const destination = win32.resolve(win32.dirname(place), ordinaryPath(target, "windows"));
  const isNear = /^[a-z]:\\/i.test(destination) ||
    win32.parse(destination).root === win32.parse(place).root;
  return isNear && !/^[\\/]\?\?/.test(target) ? destination : undefined;
}

/** Whether a link that reads `found` is the one wanted. A junction holds an absolute path. */
export function isSameLink(link: string, found: string, wanted: string, os: Platform): boolean {
  if (found === linkText(wanted, os)) return true;
  return os === "windows" && ordinaryPath(found, "windows") === windowsDestination(link, wanted);
}

/** Whether a call failed only because another program holds the file. */
export function isBusy(error: unknown, os: Platform): boolean {
  if (["EBUSY", "EAGAIN", "EWOULDBLOCK"].includes(systemCode(error) ?? "")) return true;
  const { sharing, lock } = WINDOWS_ERRORS;
  return os === "windows" && [sharing, lock].includes(errorNumber(error));
}

export function lacksLinkPrivilege(error: unknown, os: Platform): boolean {
  return os === "windows" && errorNumber(error) === WINDOWS_ERRORS.privilegeNotHeld;
}

/** How long to wait after a rename has failed `failures` times before. Nothing means give up. */
export function renamePause(error: unknown, failures: number, os: Platform): number | undefined {
  const isInUse = isBusy(error, os) || errorNumber(error) === WINDOWS_ERRORS.accessDenied;
  return os === "windows" && isInUse ? RENAME_PAUSES_MS[failures] : undefined;
}

function errorNumber(error: unknown): number {
  return Number(String(error).match(/\(os error (\d+)\)/)?.[1]);
}
