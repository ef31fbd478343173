/** What differs on a terminal, and completion in the real shells. */
import assert from "node:assert/strict";
import { shellWord } from "../../lib/core/text.ts";
import { User } from "../support/user.ts";
import { onTerminal, QUESTION } from "./terminal.ts";

Deno.test("on a terminal", async (t) => {
  await using user = await User.start();
  user.write({ "docs/plan.pdf": "old" });
  await user.sync("docs");
  user.write({ "docs/plan.pdf": "new" });

  await t.step("a restore in place shows what it would do, and asks", async () => {
    const refused = await onTerminal(user, "larder restore plan.pdf", [[QUESTION, "n"]], {
      cwd: "docs",
    });
    assert.match(refused.stdout, /replace plan\.pdf/);
    assert.deepEqual([refused.code, user.read("docs/plan.pdf")], [1, "new"]);
    const agreed = await onTerminal(user, "larder restore plan.pdf", [[QUESTION, "y"]], {
      cwd: "docs",
    });
    assert.deepEqual([agreed.code, user.read("docs/plan.pdf")], [0, "old"]);
    assert.equal(await user.stored("pc/docs/plan.pdf"), "new");
  });

  await t.step("find tries a pattern, and says so", async () => {
    assert.match(
      (await onTerminal(user, "larder find '*.pdf'")).stdout,
      /as a pattern[^]*plan\.pdf/,
    );
  });

  await t.step("sync offers a renamed folder its history, and remembers the answer", async () => {
    Deno.renameSync(user.path("docs"), user.path("papers"));
    assert.match(
      (await onTerminal(user, "larder sync papers --once", [[QUESTION, "y"]])).stdout,
      /Backed up "pc\/docs"/,
    );
    assert.equal((await user.json("sync papers --once"))[0].path, "pc/docs");
  });
});

/** Each gives a script that prints what its shell offers at the end of a line. */
const SHELLS = {
  bash: (line) =>
    `bash -c 'source <(larder completion bash); COMP_WORDS=($0); [[ $0 == *" " ]] && COMP_WORDS+=("")
    COMP_CWORD=$((\${#COMP_WORDS[@]} - 1)); _larder; echo "\${COMPREPLY[@]}"' ${shellWord(line)}`,
  fish: (line) =>
    `fish -c 'larder completion fish | source; complete -C $argv[1] | cut -f1' -- ${
      shellWord(line)
    }`,
  // Its completion runs only in the line editor, so the line is typed into a second zsh.
  zsh: (line) =>
    `zsh -fc 'zmodload zsh/zpty; zpty inner zsh -f
    zpty -w inner "PS1=; bindkey -e; source <(larder completion zsh); print REA\\"\\"DY"; zpty -r inner seen "*READY*"
    zpty -w inner "$0$(print "\\t\\x01")print GO\\"\\"T "; zpty -r inner seen "*GOT larder*"$(print "\\r")"*"
    print -r -- \${seen##*GOT}' ${shellWord(line)}`,
};

for (const [shell, scriptFor] of Object.entries(SHELLS)) {
  Deno.test(`${shell} completes commands, flags and their choices`, async () => {
    await using user = await User.start();
    for (
      const [line, offered] of [
        ["larder unde", "undelete"],
        ["larder --json restore a --overw", "--overwrite"],
        ["larder token rev", "revoke"],
        ["larder token add tv --role re", "read"],
      ]
    ) {
      const { stdout, stderr } = await user.shell(scriptFor(line)).finished();
      assert.ok(stdout.split(/\s+/).includes(offered), `${line}: ${stdout}${stderr}`);
    }
  });
}
