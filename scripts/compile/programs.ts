/** What goes into each executable, and what it may do. */

export const TARGETS = {
  "linux-x64": "x86_64-unknown-linux-gnu",
  "linux-arm64": "aarch64-unknown-linux-gnu",
  "macos-x64": "x86_64-apple-darwin",
  "macos-arm64": "aarch64-apple-darwin",
  "windows-x64": "x86_64-pc-windows-msvc",
};

export type Target = keyof typeof TARGETS;

export interface Program {
  name: string;
  script: string;
  /** What the module graph does not show: workers, and files that are read while it runs. */
  include: string[];
  permissions(target: Target): string[];
}

/** Any path and any address can be named on the command line, so none of these can be narrowed. */
const BASIC = ["--allow-read", "--allow-write", "--allow-net", "--allow-env", "--allow-sys"];
/** What `service --install` runs. */
const SERVICE_TOOLS = { linux: "systemctl,loginctl", macos: "launchctl", windows: "schtasks" };

export const PROGRAMS: Program[] = [{
  name: "larder-server",
  script: "server.ts",
  include: ["lib/store/cold/compress_worker.ts", "lib/web/assets"],
  permissions: (target) => [
    ...BASIC,
    `--allow-run=${SERVICE_TOOLS[target.split("-")[0] as keyof typeof SERVICE_TOOLS]}`,
  ],
}, {
  name: "larder",
  script: "client.ts",
  include: [],
  // Asking whether a local server's process lives counts as running one. On Linux the client also
  // calls libc and reads /proc, for which Deno demands every permission.
  permissions: (target) => target.startsWith("linux") ? ["--allow-all"] : [...BASIC, "--allow-run"],
}];

export function fileNameOf({ name }: Program, target: Target): string {
  return `${name}-${target}${target.startsWith("windows") ? ".exe" : ""}`;
}
