import assert from "node:assert/strict";
import { formatAcl, modeWithoutAcl, parseAcl } from "../../lib/core/acl.ts";

Deno.test("an ACL comes back from its text, whatever its users are called", () => {
  const entries = [
    { isDefault: false, tag: "user", id: undefined, bits: 6, name: undefined },
    { isDefault: true, tag: "group", id: 4_294_967_294, bits: 5, name: "a,b:c %" },
  ];
  assert.deepEqual(parseAcl(formatAcl(entries)), entries);
  for (const text of ["", "user::rw", "owner::rwx", "user:1:rwx:%"]) {
    assert.equal(parseAcl(text), undefined);
  }
});

Deno.test("without its ACL, a file lets nobody do more than before", () => {
  for (
    const [mode, acl, narrowed] of [
      [0o4664, undefined, 0o4664],
      [0o660, "user::rw-,user:7:rw-,group::---,mask::rw-,other::---", 0o600],
      [0o664, "user::rw-,user:7:rw-,group::r--,mask::rw-,other::r--", 0o644],
      [0o644, "user::rw-,user:7:---,group::r--,mask::r--,other::r--", 0o600],
      [0o644, "user::rw-,group::r--,group:7:---,mask::r--,other::r--", 0o640],
      [0o755, "default:user:7:---", 0o755],
      [0o777, "nonsense", 0o700],
    ]
  ) assert.equal(modeWithoutAcl(mode, acl), narrowed, acl);
});
