/** `deno task compile`: both programs as standalone executables, and their checksums. */
import { hash } from "node:crypto";
import { join } from "node:path";
import { Option } from "commander";
import { LarderError } from "../../lib/core/errors.ts";
import { examples, newProgram, print, printStderr, runProgram } from "../../lib/system/program.ts";
import { userPath } from "../../lib/system/user_folders.ts";
import {
  fileNameOf,
  type Program,
  PROGRAMS,
  RUNTIME_FLAGS,
  type Target,
  TARGETS,
} from "./programs.ts";

const PROJECT = join(import.meta.dirname!, "../..");
const CHECKSUMS = "SHA256SUMS";

// package.json is for npm alone, and would bring a second Deno in.
const DENO = { cwd: PROJECT, env: { NO_COLOR: "1", DENO_NO_PACKAGE_JSON: "1" } };

/** `deno compile` parses the test data of `bintrees`, a need of `prom-client`, and overflows its stack. */
async function exclusionsFor({ script }: Program): Promise<string[]> {
  const args = ["info", "--json", script];
  const { success, stdout } = await new Deno.Command(Deno.execPath(), { ...DENO, args }).output();
  if (!success) return [];
  const packages: Record<string, { name: string; localPath: string }> =
    JSON.parse(new TextDecoder().decode(stdout)).npmPackages;
  return Object.values(packages).filter(({ name }) => name === "bintrees")
    .map(({ localPath }) => `--exclude=${join(localPath, "test")}`);
}

async function compile(program: Program, target: Target, output: string): Promise<void> {
  const { success, stderr } = await new Deno.Command(Deno.execPath(), {
    args: [
      ...["compile", "--no-check", "--exclude-unused-npm"],
      ...program.include.map((path) => `--include=${path}`),
      ...await exclusionsFor(program),
      ...RUNTIME_FLAGS,
      ...["--target", TARGETS[target], "--output", output, program.script],
    ],
    ...DENO,
  }).output();
  if (success) return;
  const said = new TextDecoder().decode(stderr);
  if (/denort/.test(said)) {
    throw new LarderError(
      "unreachable",
      `Cannot get the runtime (denort) for ${target}, which \`deno compile\` downloads from dl.deno.land.`,
      "Compile where that can be reached. No executable was made.",
    );
  }
  const cause = /^error: (.*)/m.exec(said)?.[1] ?? said.trim();
  throw new LarderError(
    "internal",
    `Compiling ${program.name} failed: ${cause}`,
    "Run `deno task check`.",
  );
}

async function compileAll(
  { target, output }: { target?: Target[]; output?: string },
): Promise<void> {
  const folder = output === undefined ? join(PROJECT, "dist") : userPath(output);
  Deno.mkdirSync(folder, { recursive: true });
  // A run that fails must not leave a mix of old and new executables.
  const unfinished = Deno.makeTempDirSync({ dir: folder, prefix: ".unfinished-" });
  try {
    let sums = "";
    for (const each of target ?? Object.keys(TARGETS) as Target[]) {
      for (const program of PROGRAMS) {
        const name = fileNameOf(program, each);
        printStderr(`Compiling ${name}`);
        await compile(program, each, join(unfinished, name));
        sums += `${hash("sha256", Deno.readFileSync(join(unfinished, name)))}  ${name}\n`;
      }
    }
    Deno.writeTextFileSync(join(unfinished, CHECKSUMS), sums);
    for (const { name } of [...Deno.readDirSync(unfinished)]) {
      Deno.renameSync(join(unfinished, name), join(folder, name));
      print(join(folder, name));
    }
  } finally {
    Deno.removeSync(unfinished, { recursive: true });
  }
  if (Deno.env.get("DENORT_BIN")) {
    printStderr("Warning: these run only if DENORT_BIN is the true runtime.");
  }
}

await runProgram(
  newProgram("deno task compile")
    .description(`Builds larder-server and larder for each system, and ${CHECKSUMS}.`)
    .addOption(new Option("--target <system...>", "only for these").choices(Object.keys(TARGETS)))
    .option("--output <dir>", "where to put them (default: dist in the project)")
    .addHelpText("after", examples("deno task compile --target linux-x64"))
    .action(compileAll),
);
