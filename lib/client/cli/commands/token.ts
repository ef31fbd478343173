import { LarderError } from "../../../core/errors.ts";
import { parseTypedPath } from "../../../core/paths.ts";
import { printable, quoted } from "../../../core/text.ts";
import type { ListedToken, Role } from "../../../core/tokens.ts";
import { formatLocalTime } from "../../../core/times.ts";
import { formatSize } from "../../../core/units.ts";
import { print, printStderr } from "../../../system/program.ts";
import { escaped } from "../../fs/raw_paths.ts";
import { type ClientContext, jsonLine } from "../context.ts";

export interface TokenOptions {
  path?: string;
  role: Role;
  quota?: number;
}

/** Prints the secret alone on standard output, so that a script can keep it. */
export async function runTokenAdd(
  { api, json }: ClientContext,
  name: string,
  { path, role, quota }: TokenOptions,
): Promise<void> {
  // An unset variable in a script must not come to mean the whole tree.
  if (path === "") {
    throw new LarderError("usage", "--path is empty.", "Give a path, or / for the whole tree.");
  }
  if (quota === 0) {
    throw new LarderError("usage", "A quota cannot be zero.", "Use --role read, or give a size.");
  }
  const prefix = path === undefined ? undefined : parseTypedPath(escaped(path));
  const added = await api.addToken({ name, role, prefix, quota });
  if (json) return void print(jsonLine(added));
  if (!print(added.token)) {
    throw new LarderError(
      "local-file",
      `The token ${quoted(name)} was made, but could not be written out.`,
      "Revoke it with `larder token revoke`, and add it again.",
    );
  }
  const reach = added.prefix ? quoted(added.prefix) : "the whole tree";
  printStderr(
    `Added ${quoted(name)} with the role ${role} for ${reach}. It is shown only this once.`,
  );
}

export async function runTokenList({ api, json }: ClientContext): Promise<void> {
  const tokens = await api.tokens();
  if (json) return tokens.forEach((token) => print(jsonLine(token)));
  if (tokens.length === 0) {
    return printStderr("No device has a token. Add one: larder token add NAME");
  }
  const rows = [["NAME", "ROLE", "PATH", "QUOTA", "ADDED"], ...tokens.map(cellsOf)];
  const widths = rows[0].map((_, i) => Math.max(...rows.map((row) => row[i].length)));
  for (const row of rows) print(row.map((cell, i) => cell.padEnd(widths[i])).join("  ").trimEnd());
}

function cellsOf({ name, role, prefix, quota, usedBytes = 0, addedAt }: ListedToken): string[] {
  const use = quota === undefined ? "none" : `${formatSize(usedBytes)} of ${formatSize(quota)}`;
  return [name, role, prefix || "/", use, formatLocalTime(addedAt)].map(printable);
}

export async function runTokenRevoke({ api, json }: ClientContext, name: string): Promise<void> {
  for (const url of await api.revokeToken(name)) {
    printStderr(
      `${quoted(url)} does not know of this yet. After a rebuild from it, revoke the token again.`,
    );
  }
  print(json ? jsonLine({ revoked: name }) : `Revoked ${quoted(name)}. Its backups stay.`);
}
