/** The commands that save and forget a login. */
import { type Command, Option } from "commander";
import { examples, flagParser } from "../../system/program.ts";
import { parseFingerprint } from "../tls/settings.ts";

export function addLogin(program: Command): void {
  const load = () => import("../commands/login.ts");
  program.command("login")
    .description("check a server and a token, and save them for later commands")
    .argument("<url>", "the server's address")
    .addOption(
      new Option("--fingerprint <sha256>", "pin the certificate with this fingerprint, unasked")
        .argParser(flagParser(parseFingerprint)),
    )
    .addHelpText("after", examples("larder login https://nas.local:9090"))
    .action(async (url, options) => (await load()).runLogin(program.opts(), url, options));
  program.command("logout")
    .description("forget the saved login")
    .addHelpText("after", examples("larder logout"))
    .action(async () => (await load()).runLogout(program.opts()));
}
