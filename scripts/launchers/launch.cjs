// Runs one of the programs on the Deno that npm installed beside this package.
const { spawn } = require("node:child_process");
const { existsSync } = require("node:fs");
const { dirname, join } = require("node:path");
const process = require("node:process");

const ROOT = join(__dirname, "../..");
const SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"];

// Not the package's own launcher, which waits for Deno without passing signals on.
function findDeno() {
  const folder = dirname(require.resolve("deno/package.json"));
  const installed = join(folder, process.platform === "win32" ? "deno.exe" : "deno");
  return existsSync(installed) ? installed : require(join(folder, "install_api.cjs")).runInstall();
}

function fail(error) {
  console.error(`error: Cannot start Deno: ${error.message.split("\n")[0]}`);
  console.error("Install Larder again, without --omit or --legacy-peer-deps.");
  process.exit(1);
}

module.exports = function launch(script) {
  const run = ["run", "--quiet", "--allow-all", "--frozen", "--config", join(ROOT, "deno.json")];
  let child;
  try {
    child = spawn(findDeno(), [...run, join(ROOT, script), ...process.argv.slice(2)], {
      stdio: "inherit",
      env: { ...process.env, DENO_NO_PACKAGE_JSON: "1", DENO_NO_UPDATE_CHECK: "1" },
    });
  } catch (error) {
    fail(error);
  }
  for (const signal of SIGNALS) {
    // On Windows the console tells the child itself, and `kill` would end it at once.
    process.on(signal, () => process.platform === "win32" || child.kill(signal));
  }
  child.on("error", fail);
  child.on("exit", (code, signal) => {
    if (!signal) process.exit(code);
    process.removeAllListeners(signal);
    process.kill(process.pid, signal);
  });
};
