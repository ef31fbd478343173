/**
 * How a folder is recognised as the one that feeds its backup. The claim's owner is a hash of the
 * computer and the folder's path. It takes nothing from the client's state, so losing the state does
 * not lose the claim.
 *
 * The host name tells computers apart that were cloned with one machine id. A Mac takes its host
 * name from the network, so there the hardware's id stands in. Release 0.1 used the name on a Mac
 * too, and such a claim is moved to the new owner at the first pass.
 */
import { hash } from "node:crypto";
import { existsSync } from "node:fs";
import { hasCode } from "../../core/errors.ts";
import { nameOf, parentOf, ROOT, type TreePath } from "../../core/paths.ts";
import type { BeginPass, PassBegun } from "../../core/protocol.ts";
import type { Reporter } from "../content/progress.ts";
import type { Api } from "../remote/api.ts";
import { stateFile } from "./state.ts";

type ClaimApi = Pick<Api, "beginPass" | "status">;

const isMac = (): boolean => Deno.build.os === "darwin";

export function ownerOf(root: string, { log }: Pick<Reporter, "log">): string {
  const hardware = isMac() ? hardwareId() : undefined;
  if (hardware) return hash("sha256", `${hardware}\0${root}`);
  if (isMac()) {
    log("warning: `ioreg` gave no id for this Mac, so its backup may be taken for another's.");
  }
  return ownerByName(Deno.hostname(), root);
}

function ownerByName(host: string, root: string): string {
  return hash("sha256", [machineId(), host, root].join("\0"));
}

function machineId(): string {
  try {
    return Deno.readTextFileSync("/etc/machine-id").trim();
  } catch {
    return "";
  }
}

function hardwareId(): string | undefined {
  try {
    // The PATH of cron lacks /usr/sbin.
    const env = { PATH: `${Deno.env.get("PATH") ?? "/usr/bin"}:/usr/sbin` };
    const args = ["-rd1", "-c", "IOPlatformExpertDevice"];
    const { stdout } = new Deno.Command("ioreg", { args, env }).outputSync();
    return /"IOPlatformUUID" = "([^"]+)"/.exec(new TextDecoder().decode(stdout))?.[1];
  } catch {
    return undefined;
  }
}

/** `knownHead` is the folder's head when this client last saw it. */
export async function beginPass(
  api: ClaimApi,
  pass: BeginPass,
  knownHead?: number,
): Promise<PassBegun> {
  try {
    return await api.beginPass(pass);
  } catch (error) {
    const mayBeOwn = isMac() && hasCode(error, "folder-taken") && !pass.takeOver;
    if (!mayBeOwn || !await wasClaimedByHostName(api, pass, knownHead)) throw error;
    return await api.beginPass({ ...pass, takeOver: true });
  }
}

async function wasClaimedByHostName(
  api: ClaimApi,
  pass: BeginPass,
  knownHead?: number,
): Promise<boolean> {
  const claimed = (await api.status()).folders.find(({ path }) => path === pass.path);
  if (!claimed) return false;
  try {
    const { head } = await api.beginPass({
      ...pass,
      owner: ownerByName(claimed.host, pass.source),
    });
    // Another Mac may have a folder at the same path. Only this one knows the last commit.
    return claimed.host === pass.host || head === knownHead;
  } catch (error) {
    if (hasCode(error, "folder-taken")) return false;
    throw error;
  }
}

/** The host name under which a Mac has backed up a folder before, or else the root. */
export async function earlierHostName(
  api: ClaimApi,
  stateDirectory: string,
  root: string,
  name: string,
): Promise<TreePath> {
  if (!isMac()) return ROOT;
  const [latest] = (await api.status()).folders
    .filter(({ path, source }) => source === root && nameOf(path) === name)
    .filter(({ path }) => !parentOf(path).includes("/"))
    .filter(({ path }) => existsSync(stateFile(stateDirectory, root, path)))
    .sort((a, b) => Date.parse(b.restorePoint ?? "1970") - Date.parse(a.restorePoint ?? "1970"));
  return latest ? parentOf(latest.path) : ROOT;
}
