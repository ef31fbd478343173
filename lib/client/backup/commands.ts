/** The user's own commands around a pass. They come from the client's settings, and nowhere else. */
import { causeOf, LarderError } from "../../core/errors.ts";
import { beginPass } from "./claim.ts";
import { claimOf, type Folder } from "./folder.ts";
import type { Changes } from "./watch/changes.ts";

/** How the pass went, for the command after it. */
type PassResult = "whole" | "not-whole" | "failed";

/** The commands of one pass. They run only if it looks at the folder. */
export class CommandsAround {
  hasRun = false;

  constructor(private readonly folder: Folder, private readonly changes?: Changes) {}

  async before(): Promise<void> {
    const { commands, signal } = this.folder;
    if (this.hasRun || !(commands.before || commands.after)) return;
    this.hasRun = true;
    const problem = await this.#run("before", {});
    signal.throwIfAborted();
    if (problem === undefined) return;
    await this.#tellServer(`the --before command ${problem}, so no restore point was made`);
    throw new LarderError(
      "command-failed",
      `The --before command ${problem}, so no restore point was made.`,
      "Mend the command. Earlier restore points are as they were.",
    );
  }

  /** It may have to clean up, so it runs after Ctrl-C too. False if it failed. */
  async after(result: PassResult): Promise<boolean> {
    const problem = this.hasRun ? await this.#run("after", { LARDER_RESULT: result }) : undefined;
    if (problem === undefined) return true;
    this.folder.reporter.log(`The --after command ${problem}.`);
    if (result !== "failed") await this.#tellServer(`the --after command ${problem}`);
    return false;
  }

  /** Ending the shell would leave its children at work, so a stop waits. Ctrl-C reaches them all. */
  async #run(
    when: "before" | "after",
    variables: Record<string, string>,
  ): Promise<string | undefined> {
    const { changes, folder: { commands, given, reporter, signal } } = this;
    const line = commands[when];
    if (!line) return undefined;
    const run = (): Promise<string | undefined> =>
      runCommand(line, { LARDER_FOLDER: given, ...variables });
    const say = (): void => reporter.log(`Waiting for the --${when} command to end.`);
    signal.addEventListener("abort", say);
    return await (changes ? changes.duringCommand(when, run) : run())
      .finally(() => signal.removeEventListener("abort", say));
  }

  async #tellServer(reason: string): Promise<void> {
    const { api, claim, reporter, state } = this.folder;
    try {
      await beginPass(api, { ...claimOf(this.folder), takeOver: false }, state.head);
      await api.failPass({ ...claim, reason });
    } catch (error) {
      if (!(error instanceof LarderError)) throw error;
      if (error.code !== "interrupted") {
        reporter.log(`No alert was raised for it: ${error.message}`);
      }
    }
  }
}

/**
 * Runs a line with the system's shell, and gives what went wrong, if anything. That goes to the server,
 * so it holds neither the command nor its output, which may have secrets in them.
 */
async function runCommand(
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
