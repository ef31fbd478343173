/** The `service` command of both programs: prints a service, installs and starts it, or removes it. */
import { Buffer } from "node:buffer";
import { existsSync, rmSync } from "node:fs";
import { homedir, userInfo } from "node:os";
import { dirname, join, parse } from "node:path";
import { causeOf, LarderError } from "../../core/errors.ts";
import { SECOND } from "../../core/limits.ts";
import { printable, quoted } from "../../core/text.ts";
import { pause } from "../../core/scheduling.ts";
import { print, printStderr } from "../program.ts";
import { defaultStateDirectory } from "../user_folders.ts";
import { asUtf16File, launchdJob, type Service, systemdUnit, windowsTask } from "./definitions.ts";
import { MANAGERS, type ServiceFlags } from "./flags.ts";
import { carriedVariables, secretsIn, type Variables, VARIABLES_FLAG } from "./variables.ts";

/** launchd gives a job 20 seconds to end before it kills it. */
const STOP_WAIT_MS = 30 * SECOND;
const STOP_POLL_MS = 100;

interface Installation {
  text: string;
  file: string;
  encode?(text: string): Uint8Array;
  /** Where the variables go, if the service's own file cannot hold them. */
  variablesFile?: string;
  /** Commands whose failure means nothing, such as stopping what does not run. */
  before?: string[][];
  /** A command that succeeds for as long as the earlier service is still there. */
  stillThere?: string[];
  start: string[][];
  /** A last command that may be refused, and what is lost then. */
  optional?: [command: string[], otherwise: string];
  /** What stops it for good, and what follows once its file is gone. */
  remove?: string[];
  afterRemoval?: string[];
  /** What the user must still do. */
  advice?: string;
}

const INSTALLATIONS: Record<NonNullable<ServiceFlags["for"]>, (service: Service) => Installation> =
  {
    systemd(service) {
      const unit = `${service.name}.service`;
      const config = Deno.env.get("XDG_CONFIG_HOME") || join(homedir(), ".config");
      return {
        text: systemdUnit(service),
        file: join(config, "systemd/user", unit),
        start: [["daemon-reload"], ["enable", unit], ["restart", unit]]
          .map((args) => ["systemctl", "--user", ...args]),
        optional: [["loginctl", "enable-linger"], "it runs only while you are logged in"],
        remove: ["systemctl", "--user", "disable", "--now", unit],
        afterRemoval: ["systemctl", "--user", "daemon-reload"],
      };
    },
    launchd(service) {
      const file = join(homedir(), "Library/LaunchAgents", `${service.name}.plist`);
      const domain = `gui/${Deno.uid()}`;
      return {
        text: launchdJob(service),
        file,
        before: [["launchctl", "bootout", `${domain}/${service.name}`]],
        // `bootout` returns before the job is gone, and until then `bootstrap` fails.
        stillThere: ["launchctl", "print", `${domain}/${service.name}`],
        start: [["launchctl", "bootstrap", domain, file]],
        advice: "macOS keeps a service out of Documents, Desktop, Downloads and other disks. " +
          `To let it in, add ${quoted(service.command[0])} under System Settings > ` +
          "Privacy & Security > Full Disk Access, and run this again.",
      };
    },
    windows(service) {
      const file = join(dirname(defaultStateDirectory()), `${service.name}.xml`);
      const task = ["/TN", service.name];
      const variablesFile = Object.keys(service.variables).length > 0
        ? file.replace(/xml$/, "json")
        : undefined;
      const command = service.command.concat(variablesFile ? VARIABLES_FLAG + variablesFile : []);
      return {
        text: windowsTask({ ...service, command }, userInfo().username),
        file,
        variablesFile,
        encode: asUtf16File,
        before: [["schtasks", "/End", ...task]],
        start: [["schtasks", "/Create", "/F", "/XML", file, ...task], [
          "schtasks",
          "/Run",
          ...task,
        ]],
        remove: ["schtasks", "/Delete", "/F", ...task],
      };
    },
  };

function installationOf(service: Omit<Service, "logFile">, flags: ServiceFlags = {}): Installation {
  const manager = flags.for ?? MANAGERS[Deno.build.os as keyof typeof MANAGERS] ?? "systemd";
  const logFile = join(homedir(), "Library/Logs", `${service.name}.log`);
  return INSTALLATIONS[manager]({ ...service, logFile });
}

function installationNamed(name: string): Installation {
  return installationOf({ name, description: "", command: [""], variables: {} });
}

/** The names of this user's services of Larder. */
export function installedServices(): string[] {
  const { dir, ext } = parse(installationNamed("larder").file);
  return (existsSync(dir) ? [...Deno.readDirSync(dir)] : []).map(({ name }) => parse(name))
    .filter((file) => file.ext === ext && /^larder(-|$)/.test(file.name)).map(({ name }) => name);
}

/** Gives false if it was not installed. What it has backed up or stored stays. */
export async function uninstallService(name: string): Promise<boolean> {
  const installation = installationNamed(name);
  const { file, remove, afterRemoval } = installation;
  if (!existsSync(file)) return false;
  const isStopped = await stopEarlier(installation);
  const failure = remove ? await failureOf(remove) : isStopped ? undefined : "it still runs";
  if (failure !== undefined) {
    const hint = `It is still in ${quoted(file)}. Mend the cause and run this again.`;
    throw new LarderError("unavailable", `The service could not be stopped: ${failure}`, hint);
  }
  for (const each of [file, file.replace(/xml$/, "json")]) rmSync(each, { force: true });
  if (afterRemoval) await failureOf(afterRemoval);
  print(`Stopped and removed ${printable(file)}`);
  return true;
}

/** `secretsHint` says how a service gets what this user has in secret variables. */
export async function runService(
  service: Omit<Service, "logFile" | "variables"> & Partial<Pick<Service, "variables">>,
  flags: ServiceFlags,
  secretsHint: string,
): Promise<void> {
  const variables = { ...carriedVariables(Deno.env.toObject()), ...service.variables };
  const installation = installationOf({ ...service, variables }, flags);
  const secrets = secretsIn(Deno.env.toObject());
  if (secrets.length > 0) {
    printStderr(`Warning: the service does not get ${secrets.join(" or ")}. ${secretsHint}`);
  }
  if (flags.install) await install(installation, variables);
  else show(installation, variables);
  if (installation.advice) printStderr(installation.advice);
}

function show({ text, variablesFile }: Installation, variables: Variables): void {
  print(text.trimEnd());
  if (variablesFile) {
    const names = Object.keys(variables).join(", ");
    printStderr(
      `The task reads ${names} from ${quoted(variablesFile)}, which --install writes as JSON.`,
    );
  }
}

async function install(installation: Installation, variables: Variables): Promise<void> {
  const { text, file, encode = Buffer.from, start, optional, variablesFile } = installation;
  Deno.mkdirSync(dirname(file), { recursive: true });
  Deno.writeFileSync(file, encode(text), { mode: 0o600 });
  if (variablesFile) {
    Deno.writeTextFileSync(variablesFile, JSON.stringify(variables), { mode: 0o600 });
  }
  await stopEarlier(installation);
  for (const command of start) {
    const failure = await failureOf(command);
    if (failure === undefined) continue;
    const hint = `The service is written to ${quoted(file)}. Mend the cause and run this again.`;
    throw new LarderError("unavailable", `\`${command.join(" ")}\` failed: ${failure}`, hint);
  }
  if (optional && await failureOf(optional[0]) !== undefined) {
    printStderr(`Warning: \`${optional[0].join(" ")}\` was refused, so ${optional[1]}.`);
  }
  print(`Installed and started ${printable(file)}`);
  print("To remove it, run this again with --uninstall in place of --install.");
}

/** Gives false if it is known to run still. */
async function stopEarlier({ before = [], stillThere }: Installation): Promise<boolean> {
  for (const command of before) await failureOf(command);
  for (let waited = 0; waited < STOP_WAIT_MS; waited += STOP_POLL_MS) {
    if (!stillThere || await failureOf(stillThere) !== undefined) return true;
    await pause(STOP_POLL_MS);
  }
  return false;
}

async function failureOf([program, ...args]: string[]): Promise<string | undefined> {
  try {
    const { success, code, stderr } = await new Deno.Command(program, { args }).output();
    return success ? undefined : new TextDecoder().decode(stderr).trim() || `status ${code}`;
  } catch (error) {
    return causeOf(error);
  }
}
