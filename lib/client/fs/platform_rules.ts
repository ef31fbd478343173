/** How paths, links and failures differ on Windows. Pure, so that they are tested on any system. */
import { win32 } from "node:path";
import { systemCode } from "../../core/errors.ts";
import type { Platform } from "./local_names.ts";

/** From winerror.h. A scanner that holds a new file open causes any of the first three. */
const WINDOWS_ERRORS = { accessDenied: 5, sharing: 32, lock: 33, privilegeNotHeld: 1314 };
/** Virus scanners and indexers let go within a moment. A program that does not is reported. */
const RENAME_PAUSES_MS = [10, 40, 150, 500, 1500];

/** An absolute path as the system takes it. The prefix lifts Windows's limit of 260 characters. */
export function systemPath(path: string, os: Platform): string {
  return os === "windows" ? win32.toNamespacedPath(win32.normalize(path)) : path;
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
  const place = withoutPrefix(link);
  const destination = win32.resolve(win32.dirname(place), withoutPrefix(target));
  const isNear = /^[a-z]:\\/i.test(destination) ||
    win32.parse(destination).root === win32.parse(place).root;
  return isNear && !/^[\\/]\?\?/.test(target) ? destination : undefined;
}

/** Whether a link that reads `found` is the one wanted. A junction holds an absolute path. */
export function isSameLink(link: string, found: string, wanted: string, os: Platform): boolean {
  if (found === linkText(wanted, os)) return true;
  return os === "windows" && withoutPrefix(found) === windowsDestination(link, wanted);
}

function withoutPrefix(path: string): string {
  return path.replace(/^\\\\\?\\UNC\\/, "\\\\").replace(/^\\\\\?\\(?=[a-z]:)/i, "");
}

export function lacksLinkPrivilege(error: unknown, os: Platform): boolean {
  return os === "windows" && errorNumber(error) === WINDOWS_ERRORS.privilegeNotHeld;
}

/** How long to wait after a rename has failed `failures` times before. Nothing means give up. */
export function renamePause(error: unknown, failures: number, os: Platform): number | undefined {
  const { accessDenied, sharing, lock } = WINDOWS_ERRORS;
  const isInUse = [accessDenied, sharing, lock].includes(errorNumber(error)) ||
    systemCode(error) === "EBUSY";
  return os === "windows" && isInUse ? RENAME_PAUSES_MS[failures] : undefined;
}

function errorNumber(error: unknown): number {
  return Number(String(error).match(/\(os error (\d+)\)/)?.[1]);
}
