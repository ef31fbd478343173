import assert from "node:assert/strict";
import { runClient, startServer } from "../support/processes.ts";
import { Scratch } from "../support/scratch.ts";
import { assertIdentical, larder, run } from "./outside.ts";

const NOBODY = 65534;

Deno.test("attributes, ACLs and owners", async (t) => {
  assert.equal(Deno.uid(), 0, "This test needs root.");
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  const sh = (script: string) => run(scratch, "sh", "-ec", script);
  await sh(String.raw`
    mkdir -p tree/shared; cd tree; raw=$(printf 'raw\377')
    for name in plain tagged private denied tool set-id shared/old "$raw"; do echo x > "$name"; done
    ln -s plain link; ln tagged twin; setfattr -h -n trusted.note -v link link
    setfattr -n user.empty tagged; setfattr -n "user.$raw" -v 0x00ff tagged "$raw" shared; chmod 444 tagged
    chmod 600 private; setfacl -m u:1234:rw,g:daemon:r private "$raw"; setfacl -m u:daemon:- denied
    setfacl -d -m g:4321:rwx shared; echo x > shared/new
    chown daemon:daemon set-id; chmod 6750 set-id; setcap cap_net_raw+p tool
    touch -h -d @1600000000.123456789 plain link; touch -d @-1000.2505 denied`);
  const sync = ["sync", "tree", "--as", "tree", "--once"];
  await larder(scratch, server, ...sync);
  const times = (root: string) => sh(`cd ${root}; find . -printf '%p %T@\\n' | sort`);

  await t.step("come back exactly, also into a directory that hands down an ACL", async () => {
    await sh("mkdir open; setfacl -d -m u:777:rwx open");
    await larder(scratch, server, "restore", "tree", "open/back", "--privileged-attributes");
    await assertIdentical(scratch, "tree", "open/back");
    assert.equal(await times("open/back"), await times("tree"));
    await larder(scratch, server, "diff", "open/back", "--as", "tree");
  });

  await t.step("are compared by diff, and put right by --overwrite", async () => {
    await sh(
      `cd open/back; setfattr -n user.more -v 1 plain; setfacl -b private; setfacl -m u:9:r tool
      chgrp 9 shared; touch -h -d @1600000000.123456 link`,
    );
    const { stdout } = await runClient(scratch, server, ["diff", "open/back", "--as", "tree"]);
    for (
      const line of [
        'extended attributes: "plain"',
        'ACL: "private"',
        'ACL: "tool"',
        'group: "shared"',
        'time: "link"',
      ]
    ) {
      assert.ok(stdout.includes(line), stdout);
    }
    await larder(
      scratch,
      server,
      "restore",
      "tree",
      "open/back",
      "--overwrite",
      "--privileged-attributes",
    );
    await assertIdentical(scratch, "tree", "open/back");
  });

  await t.step("grant no privilege without the flag", async () => {
    const { code, stderr } = await runClient(scratch, server, ["restore", "tree", "meek"]);
    assert.deepEqual([code, stderr.match(/--privileged-attributes/g)?.length], [0, 1]);
    assert.equal(await sh("getcap meek/tool"), "");
  });

  await t.step("give nobody more when another user restores them", async () => {
    await sh("mkdir -m 777 anyone");
    const { code, stderr } = await runClient(scratch, server, ["restore", "tree", "anyone/back"], {
      uid: NOBODY,
    });
    assert.deepEqual([code, stderr.match(/without its group/g)?.length], [3, 1], stderr);
    assert.equal(await sh("cd anyone/back; stat -c %a set-id plain"), "700\n644\n");
    assert.equal(await sh("getfattr --only-values -n user.empty anyone/back/tagged"), "");
  });

  await t.step("give nobody more on a file system without ACLs", async () => {
    await sh("mkdir bare; mount -t ramfs none bare");
    try {
      const { code, stderr } = await runClient(scratch, server, ["restore", "tree", "bare/back"]);
      assert.deepEqual([code, stderr.match(/its ACL could not be set/g)?.length], [3, 1], stderr);
      assert.equal(await sh("cd bare/back; stat -c %a private denied"), "600\n600\n");
    } finally {
      await sh("umount bare");
    }
  });

  await t.step("go by name with the flag", async () => {
    const file = { kind: "file", mtime: 0, mode: 0o2660, uid: 5000, gid: 5000, userName: "daemon" };
    const acl =
      "user::rw-,user:5001:r--:nobody,user:5002:rw-:no-such-user,group::rw-,mask::rw-,other::---";
    const changes = [
      { ...file, path: "moved/known", groupName: "daemon", acl },
      { ...file, path: "moved/unknown", groupName: "no-such-group" },
    ];
    await (await server.fetch("/api/v1/commits", {
      method: "POST",
      body: JSON.stringify({ changes }),
    })).text();
    const { code, stderr } = await runClient(scratch, server, [
      "restore",
      "moved",
      "moved",
      "--owners-by-name",
    ]);
    assert.equal(code, 3);
    assert.match(stderr, /there is no group "no-such-group" here/);
    assert.equal(await sh("stat -c '%U %G %a' moved/*"), "daemon daemon 2660\ndaemon root 600\n");
    assert.match(await sh("getfacl -c moved/known"), /^user::rw-\nuser:nobody:r--\ngroup::rw-\n/);
  });

  await t.step("are not inherited by a version from before they were kept", async () => {
    const changes = [
      { path: "old/d", kind: "directory", mtime: 0, mode: 0o750 },
      ...["old/a", "old/d/b"].map((path) => ({ path, kind: "file", mtime: 0, mode: 0o640 })),
    ];
    await (await server.fetch("/api/v1/commits", {
      method: "POST",
      body: JSON.stringify({ changes }),
    })).text();
    await larder(scratch, server, "restore", "old", "open/old");
    assert.equal(await sh("getfacl -sR open/old/*"), "");
  });

  await t.step("are kept through the calls of macOS", async () => {
    await sh("mkdir mac; echo x > mac/a; setfattr -n user.tag -v red mac/a");
    for (const args of [["sync", "mac", "--as", "mac", "--once"], ["restore", "mac", "mac-back"]]) {
      const { code, stderr } = await runClient(scratch, server, args, {
        preload: "tests/support/as_macos.ts",
      });
      assert.equal(code, 0, stderr);
    }
    assert.equal(await sh("getfattr --only-values -n user.tag mac-back/a"), "red");
  });
});
