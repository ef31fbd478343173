/** A small program made of lib/system, for the tests that need a process of its own. */
import { LarderError } from "../../lib/core/errors.ts";
import { pause } from "../../lib/core/scheduling.ts";
import { parseSize } from "../../lib/core/units.ts";
import { announce, localServers } from "../../lib/system/local_server.ts";
import { flagParser, newProgram, print, runProgram, stopSignal } from "../../lib/system/program.ts";
import { userPath } from "../../lib/system/user_folders.ts";

const program = newProgram("sample").option("--size <size>", "", flagParser(parseSize));
program.command("refuse").action(() => {
  throw new LarderError("not-found", "No a\nb here.", "Look elsewhere.");
});
program.command("crash").action(() => {
  throw new TypeError("Unforeseen");
});
program.command("path <path>").action((path) => print(userPath(path)));
program.command("servers").action(() => print(localServers().map(({ data }) => data).join()));
program.command("announce <port> <data>").action(async (port, data) => {
  const stop = stopSignal();
  using _announcement = announce({ url: `http://sample.invalid:${port}`, data });
  print("ready");
  await pause(60_000, stop);
});
await runProgram(program);
