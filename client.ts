import { clientProgram } from "./lib/client/program.ts";
import { runProgram } from "./lib/system/program.ts";

await runProgram(clientProgram());
