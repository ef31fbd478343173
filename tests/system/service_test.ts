import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { launchdJob, windowsTask, windowsWord } from "../../lib/system/service/definitions.ts";
import { PROJECT, runClient, runServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";

const service = { name: "n", description: "d", variables: {}, logFile: "/log" };

Deno.test("the package and the programs state the same version", () => {
  const [npm, deno] = ["package.json", "deno.json"]
    .map((name) => JSON.parse(readFileSync(`${PROJECT}/${name}`, "utf8")).version);
  assert.equal(npm, deno);
});

Deno.test("a word for Windows keeps its quotes and its last backslash", () => {
  const words = ["C:\\My Files\\", 'say "hi"', 'a\\"b', "50%"];
  assert.deepEqual(words.map(windowsWord), [
    '"C:\\My Files\\\\"',
    '"say \\"hi\\""',
    '"a\\\\\\"b"',
    '"50%"',
  ]);
  assert.throws(() => windowsWord("%TEMP%"), { code: "usage" });
});

Deno.test("a path stays text in XML, or is refused", () => {
  const command = ["/bin/larder", "</string>&"];
  assert.match(launchdJob({ ...service, command }), /<string>&lt;\/string&gt;&amp;<\/string>/);
  assert.match(windowsTask({ ...service, command }, "a&b"), /<Arguments>"&lt;\/string&gt;&amp;"</);
  assert.throws(() => launchdJob({ ...service, command: ["a\x1b"] }), { code: "usage" });
});

Deno.test("a service gets absolute paths and the user's settings, but no secret", async () => {
  using scratch = new Scratch();
  const folder = scratch.mkdir("my 100% $HOME");
  const args = ["service", "my 100% $HOME", "--exclude", "*.o", "--state=here", "--exclude", "tmp"];
  const { stdout, stderr } = await runClient(
    scratch,
    { url: "http://127.0.0.1:1", token: "hush" },
    args,
  );
  const escaped = folder.replace("%", "%%").replace("$", "$$$$");
  const words = [
    "sync",
    escaped,
    "--exclude=*.o",
    "--exclude=tmp",
    `--state=${scratch.path("here")}`,
    "--server=http://127.0.0.1:1",
  ];
  assert.ok(stdout.includes(` ${words.map((word) => `"${word}"`).join(" ")}\n`), stdout);
  assert.ok(!stdout.includes("hush"));
  assert.match(stderr, /does not get LARDER_TOKEN/);
});

Deno.test("installing writes the unit and starts it, and says what failed", async () => {
  using scratch = new Scratch();
  for (const tool of ["systemctl", "loginctl"]) {
    const script =
      `#!/bin/sh\necho ${tool} "$@" >> calls\n[ ! -e fail ] || { echo no bus >&2; exit 1; }`;
    Deno.chmodSync(scratch.write(`bin/${tool}`, script), 0o755);
  }
  const install = () =>
    runServer(scratch, ["service", "--install", "--data", "d"], {
      env: { PATH: scratch.path("bin") },
    });
  assert.equal((await install()).code, 0);
  const unit = readFileSync(
    scratch.path("home/.config/systemd/user/larder-server.service"),
    "utf8",
  );
  assert.ok(unit.includes(`"--data=${scratch.path("d")}"`));
  assert.match(
    readFileSync(scratch.path("calls"), "utf8"),
    /enable larder-server.*restart.*enable-linger/s,
  );
  scratch.write("fail", "");
  const { code, stderr } = await install();
  assert.equal(code, 1);
  assert.match(stderr, /daemon-reload. failed: no bus/);
});

Deno.test("a server's service keeps each mirror, from flags or from the variable", async () => {
  using scratch = new Scratch();
  const expected = `"--mirror=${scratch.path("usb")}" "--mirror=s3://b/p"`;
  for (
    const [flags, env] of [[["--mirror", "usb", "--mirror", "s3://b/p"], {}], [[], {
      LARDER_MIRROR: "usb,s3://b/p",
    }]]
  ) {
    const { stdout } = await runServer(scratch, ["service", "--for", "systemd", ...flags], { env });
    assert.ok(stdout.includes(expected), stdout);
  }
});

Deno.test("a service keeps where its requests go, and the webhook off its command line", async () => {
  using scratch = new Scratch();
  const env = {
    AWS_ENDPOINT_URL_S3: "http://127.0.0.1:1",
    AWS_DEFAULT_REGION: "attic",
    AWS_PROFILE: "work",
    https_proxy: "http://127.0.0.1:2",
    AWS_SHARED_CREDENTIALS_FILE: "credentials",
  };
  const args = ["service", "--alert-url", "http://127.0.0.1:1/100%25$hush"];
  const { stdout } = await runServer(scratch, args, {
    env: { ...env, AWS_SECRET_ACCESS_KEY: "key" },
  });
  const expected = {
    ...env,
    AWS_SHARED_CREDENTIALS_FILE: scratch.path("credentials"),
    LARDER_ALERT_URL: "http://127.0.0.1:1/100%%25$hush",
  };
  for (const pair of Object.entries(expected)) {
    assert.ok(stdout.includes(`\nEnvironment="${pair.join("=")}"\n`), pair[0]);
  }
  assert.doesNotMatch(stdout, /ExecStart.*hush|SECRET/);
});

Deno.test("a task of Windows takes its variables from the file that it names", async () => {
  using scratch = new Scratch();
  const file = scratch.write("variables.json", '{"LARDER_PORT": "from the file"}');
  const { stderr } = await runServer(scratch, [`--variables-file=${file}`]);
  assert.match(stderr, /LARDER_PORT: "from the file" is not a port/);
});

Deno.test("one service serves all folders, and each kind of service can be uninstalled", async () => {
  using scratch = new Scratch();
  scratch.program("loginctl", "");
  const env = { PATH: scratch.program("systemctl", 'echo "$@" >> calls; [ ! -e fail ]') };
  const client = (...args) => runClient(scratch, undefined, ["service", ...args], { env });
  const units = () =>
    Array.from(Deno.readDirSync(scratch.path("home/.config/systemd/user")), ({ name }) => name);
  await client(scratch.mkdir("docs"), "--install");
  await runServer(scratch, ["service", "--install"], { env });
  assert.match((await client("--install")).stderr, /1 service of their own/);
  const unit = readFileSync(scratch.path("home/.config/systemd/user/larder.service"), "utf8");
  assert.match(unit, /client\.ts" "sync" "--server=/);

  scratch.write("fail", "");
  assert.equal((await client("--uninstall")).code, 1);
  assert.equal(units().length, 3);
  for (const name of ["fail", "docs"]) Deno.removeSync(scratch.path(name));
  await client("--uninstall");
  await client("docs", "--uninstall");
  await runServer(scratch, ["service", "--uninstall"], { env });
  assert.deepEqual(units(), []);
  assert.match(
    readFileSync(scratch.path("calls"), "utf8"),
    /--now larder\.service.*--now larder-docs-.*--now larder-server\.service/s,
  );
  assert.match((await client("--uninstall")).stdout, /not installed/);
});
