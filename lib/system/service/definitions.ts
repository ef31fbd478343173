/** One long-running command, written for each system's service manager. */
import { Buffer } from "node:buffer";
import { LarderError } from "../../core/errors.ts";
import { printable, quoted } from "../../core/text.ts";
import type { Variables } from "./variables.ts";

export interface Service {
  /** Letters, digits and `-`. */
  name: string;
  description: string;
  /** The program's absolute path, then its arguments. */
  command: string[];
  /** Unlike the command, these are hidden from other users. */
  variables: Variables;
  /** Where launchd is to put the output. systemd has its own journal. */
  logFile: string;
}

/** systemd splits at spaces, unescapes like C, and expands `%` and, in arguments, `$`. */
function systemdWord(word: string, isArgument: boolean): string {
  const escaped = word.replace(/[\\"]/g, "\\$&").replaceAll("%", "%%")
    .replace(/\p{Cc}/gu, (control) => `\\u${control.charCodeAt(0).toString(16).padStart(4, "0")}`);
  return `"${isArgument ? escaped.replaceAll("$", "$$$$") : escaped}"`;
}

export function systemdUnit({ description, command, variables }: Service): string {
  const environment = Object.entries(variables)
    .map(([name, value]) => `Environment=${systemdWord(`${name}=${value}`, false)}\n`);
  return `[Unit]
Description=${printable(description).replaceAll("%", "%%").replaceAll("\\", "/")}
StartLimitIntervalSec=0

[Service]
ExecStart=${command.map((word, index) => systemdWord(word, index > 0)).join(" ")}
${environment.join("")}Restart=on-failure
RestartSec=10
# Status 2 is wrong usage, which trying again does not mend.
RestartPreventExitStatus=2

[Install]
WantedBy=default.target
`;
}

function xml(text: string): string {
  if (/[^\P{Cc}\t\n]/u.test(text)) throw cannotHold(text, "a control character");
  return text.replace(/[&<>]/g, (mark) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[mark]!);
}

export function launchdJob({ name, command, variables, logFile }: Service): string {
  const environment = Object.entries(variables)
    .map(([name, value]) => `    <key>${name}</key><string>${xml(value)}</string>\n`);
  return `<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<plist version="1.0">
<dict>
  <key>Label</key><string>${name}</string>
  <key>ProgramArguments</key>
  <array>
${command.map((word) => `    <string>${xml(word)}</string>`).join("\n")}
  </array>
  <key>EnvironmentVariables</key>
  <dict>
${environment.join("")}  </dict>
  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>
  <key>StandardOutPath</key><string>${xml(logFile)}</string>
  <key>StandardErrorPath</key><string>${xml(logFile)}</string>
</dict>
</plist>
`;
}

/** Backslashes count only before a quote, as `CommandLineToArgvW` reads them. */
export function windowsWord(word: string): string {
  if (/%[^%]+%/.test(word)) {
    throw cannotHold(word, "a name between two %, which Windows would replace");
  }
  return `"${word.replace(/(\\*)"/g, '$1$1\\"').replace(/(\\+)$/, "$1$1")}"`;
}

/** A task that starts at sign-in. Its repetition starts it again within minutes if it has ended. */
export function windowsTask({ description, command }: Service, user: string): string {
  const [program, ...args] = command.map(windowsWord).map(xml);
  return `<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo><Description>${xml(printable(description))}</Description></RegistrationInfo>
  <Triggers>
    <LogonTrigger>
      <Repetition><Interval>PT5M</Interval></Repetition>
      <UserId>${xml(user)}</UserId>
    </LogonTrigger>
  </Triggers>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
  </Settings>
  <Actions>
    <Exec><Command>${program}</Command><Arguments>${args.join(" ")}</Arguments></Exec>
  </Actions>
</Task>
`;
}

/** `schtasks` reads any name rightly only from UTF-16. */
export function asUtf16File(xmlText: string): Uint8Array {
  return Buffer.from(`\uFEFF<?xml version="1.0" encoding="UTF-16"?>\n${xmlText}`, "utf16le");
}

function cannotHold(text: string, what: string): LarderError {
  return new LarderError(
    "usage",
    `A service cannot be given ${quoted(text)}: it holds ${what}.`,
    "Rename it, or give the path of a link to it.",
  );
}
