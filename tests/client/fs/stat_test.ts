import assert from "node:assert/strict";
import {
  haveSameStamp,
  lastChangeOf,
  stampOf,
  type Stat,
  trustedStamp,
} from "../../../lib/client/fs/stat.ts";

const stat: Stat = { kind: "file", size: 1, mtime: 5400, ctime: 5000, device: 1, inode: 2 };

Deno.test("a file read in the second of its last change is not trusted to stay unchanged", () => {
  assert.notEqual(trustedStamp(stat, 5999), stampOf(stat));
  assert.equal(trustedStamp(stat, 6100), stampOf(stat));
});

Deno.test("an mtime that was set by hand says nothing about the last change", () => {
  assert.equal(lastChangeOf(stat), 5400);
  assert.equal(lastChangeOf({ ...stat, mtime: -1000 }), 6000);
  assert.equal(lastChangeOf({ ...stat, mtime: Date.UTC(2100, 0) }), 6000);
});

Deno.test("a change to anything but the device makes another stamp, however they are compared", () => {
  for (const field of ["size", "mtime", "ctime", "inode", "mode", "uid", "gid", "device"]) {
    const other = { ...stat, [field]: 99 };
    assert.equal(haveSameStamp(stat, other), field === "device", field);
    assert.equal(stampOf(stat) === stampOf(other), field === "device", field);
  }
});
