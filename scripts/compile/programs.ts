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
}

/**
 * For every executable. The runtime grants only to a program with every permission: temporary databases, shares and some
 * names on Windows, the C library and /proc. Any path and address can be named on the command line,
 * so a narrower set would confine little.
 */
export const RUNTIME_FLAGS = ["--allow-all", "--no-prompt", "--frozen"];

export const PROGRAMS: Program[] = [{
  name: "larder-server",
  script: "server.ts",
  include: ["lib/store/chunks/compress_worker.ts", "lib/web/assets"],
}, {
  name: "larder",
  script: "client.ts",
  include: [],
}];

export function fileNameOf({ name }: Program, target: Target): string {
  return `${name}-${target}${target.startsWith("windows") ? ".exe" : ""}`;
}
