/** The `service` command of both programs: prints a service, or installs and starts it. */
import { Buffer } from "node:buffer";
import { homedir, userInfo } from "node:os";
import { dirname, join } from "node:path";
import { causeOf, LarderError } from "../../core/errors.ts";
import { printable, quoted } from "../../core/text.ts";
import { note, print } from "../program.ts";
import { defaultStateDirectory } from "../user_folders.ts";
import { secretsIn } from "./arguments.ts";
import { asUtf16File, launchdJob, type Service, systemdUnit, windowsTask } from "./definitions.ts";
import { MANAGERS, type ServiceFlags } from "./flags.ts";

interface Installation {
  text: string;
  file: string;
  encode?(text: string): Uint8Array;
  /** Commands whose failure means nothing, such as stopping what does not run. */
  before?: string[][];
  start: string[][];
  /** A last command that may be refused, and what is lost then. */
  optional?: [command: string[], otherwise: string];
  remove: string;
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
        remove: `systemctl --user disable --now ${unit}`,
      };
    },
    launchd(service) {
      const file = join(homedir(), "Library/LaunchAgents", `${service.name}.plist`);
      const domain = `gui/${Deno.uid()}`;
      return {
        text: launchdJob(service),
        file,
        before: [["launchctl", "bootout", `${domain}/${service.name}`]],
        start: [["launchctl", "bootstrap", domain, file]],
        remove: `launchctl bootout ${domain}/${service.name}, and delete that file`,
      };
    },
    windows(service) {
      const file = join(dirname(defaultStateDirectory()), `${service.name}.xml`);
      const task = ["/TN", service.name];
      return {
        text: windowsTask(service, userInfo().username),
        file,
        encode: asUtf16File,
        before: [["schtasks", "/End", ...task]],
        start: [["schtasks", "/Create", "/F", "/XML", file, ...task], [
          "schtasks",
          "/Run",
          ...task,
        ]],
        remove: `schtasks /Delete /TN ${service.name}`,
      };
    },
  };

/** `secretsHint` says how a service gets what this user has in secret variables. */
export async function runService(
  service: Omit<Service, "logFile">,
  flags: ServiceFlags,
  secretsHint: string,
): Promise<void> {
  const manager = flags.for ?? MANAGERS[Deno.build.os as keyof typeof MANAGERS] ?? "systemd";
  const logFile = join(homedir(), "Library/Logs", `${service.name}.log`);
  const installation = INSTALLATIONS[manager]({ ...service, logFile });
  const secrets = secretsIn(Deno.env.toObject());
  if (secrets.length > 0) {
    note(`Warning: the service does not get ${secrets.join(" or ")}. ${secretsHint}`);
  }
  if (!flags.install) return print(installation.text.trimEnd());

  const { text, file, encode = Buffer.from, before = [], start, optional, remove } = installation;
  Deno.mkdirSync(dirname(file), { recursive: true });
  Deno.writeFileSync(file, encode(text), { mode: 0o600 });
  for (const command of before) await failureOf(command);
  for (const command of start) {
    const failure = await failureOf(command);
    if (failure === undefined) continue;
    const hint = `The service is written to ${quoted(file)}. Mend the cause and run this again.`;
    throw new LarderError("unavailable", `\`${command.join(" ")}\` failed: ${failure}`, hint);
  }
  if (optional && await failureOf(optional[0]) !== undefined) {
    note(`Warning: \`${optional[0].join(" ")}\` was refused, so ${optional[1]}.`);
  }
  print(`Installed and started ${printable(file)}`);
  print(`To remove it: ${remove}`);
}

async function failureOf([program, ...args]: string[]): Promise<string | undefined> {
  try {
    const { success, code, stderr } = await new Deno.Command(program, { args }).output();
    return success ? undefined : new TextDecoder().decode(stderr).trim() || `status ${code}`;
  } catch (error) {
    return causeOf(error);
  }
}
