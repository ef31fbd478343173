import assert from "node:assert/strict";
import { serverUrlsFor } from "../../../lib/client/remote/address.ts";

Deno.test("the server is found in a host name, a sign-in link or the address of a page", () => {
  for (
    const [typed, urls] of Object.entries({
      "localhost:8080": ["http://localhost:8080", "https://localhost:8080"],
      "[::1]": ["http://[::1]:9090", "https://[::1]:9090"],
      "http://nas:9090/sign-in?code=hush": ["http://nas:9090"],
      "https://example.org/larder/list/pc/docs/list?at=2026#top": ["https://example.org/larder"],
      "https://example.org/file/pc/a@b.txt": ["https://example.org"],
      "https://example.org/files/": ["https://example.org/files"],
    })
  ) assert.deepEqual(serverUrlsFor(typed), urls);
});

Deno.test("with no scheme, nothing beyond loopback is spoken to in the clear", () => {
  assert.deepEqual(serverUrlsFor("nas.local:80/devices"), ["https://nas.local:80"]);
  assert.deepEqual(serverUrlsFor("192.0.2.7"), ["https://192.0.2.7:9090", "https://192.0.2.7"]);
  assert.deepEqual(serverUrlsFor("localhost.example.org:1"), ["https://localhost.example.org:1"]);
});

Deno.test("a password in an address is refused, and not repeated", () => {
  for (
    const typed of ["me:hush@nas", "https://me:hush@nas/", "ftp://nas?hush", "/srv/larder", ""]
  ) {
    assert.throws(
      () => serverUrlsFor(typed),
      (error) => error.code === "usage" && !/hush/.test(error.message),
    );
  }
});
