/** The user's own commands around a pass. They come from the client's settings, and nowhere else. */
import { causeOf } from "../../core/errors.ts";

export interface Commands {
  before?: string;
  after?: string;
}

/** How the pass went, for the command after it. */
export type PassResult = "whole" | "not-whole" | "failed";

/**
 * Runs a line with the system's shell, and gives what went wrong, if anything. That goes to the server,
 * so it holds neither the command nor its output, which may have secrets in them.
 */
export async function runCommand(
  line: string,
  variables: Record<string, string>,
): Promise<string | undefined> {
  // Loading it would slow every start.
  const { spawn } = await import("node:child_process");
  return await new Promise((resolve) => {
    // Standard output is for results alone.
    const stdio = ["ignore", 2, 2] as const;
    const env = { ...Deno.env.toObject(), ...variables };
    spawn(line, { shell: true, stdio: [...stdio], env })
      .on("error", (error) => resolve(`could not be run: ${causeOf(error)}`))
      .on(
        "exit",
        (status, killer) =>
          resolve(
            status === 0 ? undefined : killer ? `was ended by ${killer}` : `exited with ${status}`,
          ),
      );
  });
}
