import assert from "node:assert/strict";
import { fingerprint, type Metadata, pickMetadata } from "../../lib/core/metadata.ts";

const FILE: Metadata = { kind: "file", mtime: 1, mode: 0o644 };

Deno.test("whatever a restore would show changes the fingerprint", () => {
  const changes: Partial<Metadata>[] = [
    {},
    { kind: "symlink" },
    { mtime: -1 },
    { mode: 0 },
    { mode: undefined },
    { uid: 0 },
    { gid: 0 },
    { link: "a" },
    { target: "a" },
    { unstable: true },
  ];
  const all = changes.map((change) => fingerprint({ ...FILE, ...change }, "etag"));
  assert.equal(new Set([...all, fingerprint(FILE, "other")]).size, changes.length + 1);
});

Deno.test("all deletions are alike", () => {
  assert.equal(
    fingerprint({ kind: "deleted", mtime: 1 }, undefined),
    fingerprint({ kind: "deleted", mtime: 2 }, undefined),
  );
});

Deno.test("picking metadata keeps what the kind has, and drops what is unset or foreign", () => {
  const row = { mtime: 5, mode: 0, uid: null, target: "there", link: "l", unstable: 1, size: 9 };
  assert.deepEqual(pickMetadata({ kind: "file", ...row }), {
    kind: "file",
    mtime: 5,
    mode: 0,
    link: "l",
    unstable: true,
  });
  assert.deepEqual(pickMetadata({ kind: "symlink", ...row }), {
    kind: "symlink",
    mtime: 5,
    mode: 0,
    target: "there",
    link: "l",
  });
  assert.deepEqual(pickMetadata({ kind: "deleted", ...row }), { kind: "deleted", mtime: 5 });
});
