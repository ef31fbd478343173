/** The command line of `larder token`. */
import { type Command, Option } from "commander";
import { ROLES } from "../../core/tokens.ts";
import { parseSize } from "../../core/units.ts";
import { examples, flagParser } from "../../system/program.ts";
import type { ClientContext } from "../context.ts";

export function addToken(program: Command, context: () => ClientContext): void {
  const load = () => import("../commands/token.ts");
  const token = program.command("token")
    .description("give each device a token of its own, or take one back")
    .addHelpText("after", examples("larder token add laptop", "larder token revoke laptop"));

  token.command("add")
    .description("make a token and print it, this once")
    .argument("<name>", "the device's name")
    .option("--path <prefix>", "the subtree that it reaches (default: its name)")
    .addOption(new Option("--role <role>", "what it may do").choices(ROLES).default("backup"))
    .option("--quota <size>", "the most that all its versions may take: 50G", flagParser(parseSize))
    .addHelpText(
      "after",
      examples(
        "larder token add laptop --quota 200G > laptop.token",
        "larder token add tv --path laptop/Photos --role read",
      ),
    )
    .action(async (name, options) => (await load()).runTokenAdd(context(), name, options));

  token.command("list")
    .description("list the tokens, without their secrets")
    .addHelpText("after", examples("larder token list", "larder token list --json"))
    .action(async () => (await load()).runTokenList(context()));

  token.command("revoke")
    .description("end a token at once; its backups stay")
    .argument("<name>", "the token's name")
    .addHelpText("after", examples("larder token revoke laptop"))
    .action(async (name) => (await load()).runTokenRevoke(context(), name));
}
