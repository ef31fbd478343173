import { join } from "node:path";
import { run, Service, timed } from "../processes.ts";
import { LOOPBACK, type Network, type Repository, type Tool } from "./tool.ts";

async function describe(): Promise<string> {
  const [restic] = (await run({ command: ["restic", "version"] })).split(" compiled");
  const [rclone] = (await run({ command: ["rclone", "version"] })).split("\n");
  return `${restic} through \`rclone serve restic\` (${rclone}). ` +
    "It encrypts and compresses, and derives its key in every run.";
}

async function open(folder: string, network: Network = LOOPBACK): Promise<Repository> {
  await using opening = new AsyncDisposableStack();
  const server = opening.use(
    new Service({
      command: [
        ...network.server,
        "rclone",
        "serve",
        "restic",
        "--addr",
        `${network.host}:0`,
        join(folder, "repository"),
      ],
      env: { RCLONE_CONFIG: join(folder, "rclone.conf") },
    }),
  );
  const env = {
    RESTIC_REPOSITORY: `rest:${await server.url()}/`,
    RESTIC_PASSWORD: crypto.randomUUID(),
    RESTIC_CACHE_DIR: join(folder, "cache"),
  };
  const restic = [...network.client, "restic"];
  await run({ command: [...restic, "init"], env });
  const opened = opening.move();
  return {
    backUp: (cwd) => timed({ command: [...restic, "backup", "."], cwd, env }, server),
    restore: (target) =>
      timed({ command: [...restic, "restore", "latest", "--target", target], env }, server),
    [Symbol.asyncDispose]: () => opened.disposeAsync(),
  };
}

export const restic: Tool = { name: "restic", describe, open };
