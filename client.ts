import { clientProgram } from "./lib/client/cli/program.ts";
import { runProgram } from "./lib/system/program.ts";

await runProgram(clientProgram());
