import assert from "node:assert/strict";
import { clientProgram } from "../../lib/client/cli/program.ts";
import { runClient, runServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { manyFiles, User } from "../support/user.ts";

function helpOf(command) {
  let text = "";
  command.configureOutput({ writeOut: (more) => text += more }).outputHelp();
  return text;
}

Deno.test("help is grouped by task, and each command has an example", () => {
  const program = clientProgram();
  assert.match(helpOf(program), /Backing up:\n {2}add [^]*Getting files back:\n {2}undelete /);
  assert.doesNotMatch(helpOf(program), /^Commands:/m);
  for (const command of program.commands.flatMap((each) => [each, ...each.commands])) {
    assert.match(helpOf(command), RegExp(`Examples:\\n[^]*larder (token )?${command.name()}`));
  }
});

Deno.test("a mistyped command gets a suggestion", async () => {
  using scratch = new Scratch();
  const results = await Promise.all([
    runClient(scratch, undefined, ["resotre", "a", "--at", "now"]),
    runClient(scratch, undefined, ["snapshots"]),
    runClient(scratch, undefined, ["token", "revoek"]),
    runServer(scratch, ["rebuidl"]),
  ]);
  assert.deepEqual(
    results.map(({ code, stderr }) => [code, /Did you mean (\w+)/.exec(stderr)?.[1]]),
    [[2, "restore"], [2, "points"], [2, "revoke"], [2, "rebuild"]],
  );
});

Deno.test("a command whose reader has left ends quietly, with its true status", async () => {
  await using user = await User.start();
  user.write(manyFiles("docs", 5, "old"));
  await user.sync("docs");
  user.write(manyFiles("docs", 5, "newer"));
  const statuses = {
    "--help": 0,
    "completion zsh": 0,
    "restore docs --dry-run": 0,
    "get docs/0 -": 0,
    "diff docs": 1,
  };
  for (const [line, status] of Object.entries(statuses)) {
    // The reader closes its end first, and only then does the command start.
    const script =
      `rm -f closed; { until [ -e closed ]; do sleep 0.02; done; larder ${line} && echo 0 >&3 || echo $? >&3; } 3>status |
      { exec <&-; touch closed; }; cat status`;
    assert.deepEqual(await user.shell(script).finished(), {
      code: 0,
      stdout: `${status}\n`,
      stderr: "",
    }, line);
  }
});
