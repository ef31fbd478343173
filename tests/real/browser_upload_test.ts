import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { API } from "../../lib/core/protocol.ts";
import { assertAccessible, launchBrowser, signedInPage } from "../support/browser.ts";
import { startServer } from "../support/processes.ts";
import { Relay } from "../support/relay.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { stagedBytes } from "../support/tus.ts";

const MIB = 2 ** 20;

Deno.test("Chromium uploads over tus", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  await using relay = await Relay.before(server);
  await using browser = await launchBrowser();
  const { page, errors } = await signedInPage(browser, relay);
  const dialogs = [];
  page.on("dialog", (dialog) => {
    dialogs.push(dialog.type());
    dialog.accept();
  });
  const button = (name) => page.getByRole("button", { name, exact: true });
  const shows = (text) => page.getByRole("region", { name: "Uploads" }).getByText(text).waitFor();
  const open = (directory) => page.goto(`${relay.url}/list/${directory}`);

  async function choose(name, paths) {
    const chooser = page.waitForEvent("filechooser");
    await button(name).press("Enter");
    await (await chooser).setFiles(paths);
  }

  /** Starts an upload, and returns when its connection hangs after this many bytes. */
  async function startAndStall(path, bytes = 5 * MIB) {
    const stalled = relay.stallAfter("sent", bytes);
    await choose("Upload files", path);
    await stalled;
    await until(() => stagedBytes(server.data) > 4 * MIB, "the first bytes");
  }

  async function assertStored(path, content) {
    const response = await server.fetch(`/download/${path}`);
    assert.equal(response.status, 200, path);
    assert.ok(Buffer.from(content).equals(await response.bytes()), `${path} differs`);
  }

  const content = seededBytes(1, 20 * MIB);
  const film = scratch.write("film.bin", content);

  await t.step("a pause and a reload do not start it over", async () => {
    await open("");
    const before = relay.sent;
    await startAndStall(film);
    await assertAccessible(page);
    await button("Pause").click();
    await shows("Paused");
    const stalled = relay.stallAfter("sent", 5 * MIB);
    await button("Go on").click();
    await stalled;
    await page.reload();
    assert.deepEqual(dialogs, ["beforeunload"]);
    await shows("Choose or drop the same file again");
    await assertAccessible(page);
    await choose("Upload files", film);
    await shows("1 file uploaded.");
    await assertStored("film.bin", content);
    assert.ok(relay.sent - before < 22 * MIB, `it sent ${relay.sent - before} bytes`);
    await page.locator("#listing").getByText("film.bin").first().waitFor();
    assert.equal(await page.getByText("Unfinished").count(), 0);
  });

  await t.step("a folder keeps its shape, and its names stay text", async () => {
    const names = ["<img src=x>.txt", "deep/er/テスト 100%.txt", "a,b #?.txt"];
    for (const name of names) scratch.write(`trip/${name}`, name);
    scratch.write("trip/empty", "");
    await choose("Upload a folder", scratch.path("trip"));
    await shows("4 files uploaded.");
    for (const name of names) {
      await assertStored(`trip/${name.split("/").map(encodeURIComponent).join("/")}`, name);
    }
    await assertStored("trip/empty", "");
  });

  await t.step("a file and a folder of over a hundred entries can be dropped", async () => {
    await open("trip");
    for (let i = 0; i < 120; i++) scratch.write(`many/sub/${i}.txt`, `number ${i}`);
    const files = [scratch.path("many"), scratch.write("one.txt", "one")];
    const session = await page.context().newCDPSession(page);
    for (const type of ["dragEnter", "dragOver", "drop"]) {
      const data = { items: [], files, dragOperationsMask: 1 };
      await session.send("Input.dispatchDragEvent", { type, x: 5, y: 5, data });
    }
    await shows("121 files uploaded.");
    await assertStored("trip/one.txt", "one");
    await assertStored("trip/many/sub/119.txt", "number 119");
  });

  await t.step("another directory does not resume, and nor does a changed file", async () => {
    await open("trip");
    Deno.utimeSync(film, 1000, 1000);
    await startAndStall(film);
    await open("trip/deep");
    await shows("Unfinished in another directory.");
    await choose("Upload files", film);
    await shows("1 file uploaded.");
    await assertStored("trip/deep/film.bin", content);
    await page.getByRole("link", { name: "Go there" }).click();
    const changed = seededBytes(2, content.length);
    Deno.utimeSync(scratch.write("film.bin", changed), 1000, 1000);
    await choose("Upload files", film);
    await shows("1 file uploaded.");
    await assertStored("trip/film.bin", changed);
    assert.equal(stagedBytes(server.data), 0);
  });

  await t.step("cancelling frees the server's space", async () => {
    await startAndStall(film);
    await button("Cancel film.bin").click();
    await until(() => stagedBytes(server.data) === 0, "the upload to go");
  });

  // From here on Chromium itself reports the requests that fail.
  assert.deepEqual(errors, []);

  await t.step("it outlasts a restart of the server and a lost session", async () => {
    await open("trip/many");
    const before = relay.sent;
    // A killed server keeps only what it has confirmed: here the first request, of 16 MiB.
    await startAndStall(film, 17 * MIB);
    await server.stop("SIGKILL");
    relay.cut();
    await shows("Trying again");
    const cookies = await page.context().cookies();
    await page.context().clearCookies();
    await server.restart();
    await shows("You are signed out.");
    await page.context().addCookies(cookies);
    await button("Go on").click();
    await shows("1 file uploaded.");
    await assertStored("trip/many/film.bin", Deno.readFileSync(film));
    assert.ok(relay.sent - before < 22 * MIB, `it sent ${relay.sent - before} bytes`);
  });

  await t.step("a device is told of its quota", async () => {
    const response = await server.fetch(`${API}/tokens`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ name: "phone", role: "backup", quota: MIB }),
    });
    const { token } = await response.json();
    const { page } = await signedInPage(browser, { url: server.url, token });
    await page.getByRole("link", { name: "Files", exact: true }).click();
    await page.getByLabel("Files to upload").setInputFiles(film);
    await page.getByRole("list", { name: "Not uploaded" }).getByText(/quota/).waitFor();
    await page.close();
  });

  await t.step("refusals come in the server's words, under a sub-path too", async () => {
    const url = `${server.url}/backup`;
    await page.goto("about:blank");
    await server.restart(["--allow-type", "txt,bin", "--max-file-size", "1M", "--public-url", url]);
    await page.goto(`${url}/list/`);
    const good = seededBytes(3, 200_000);
    const paths = [scratch.write("<b>x.exe", "x"), film, scratch.write("good.txt", good)];
    await choose("Upload files", paths);
    await shows("1 file uploaded. 2 files not uploaded.");
    await shows(/<b>x\.exe.* is not of a type .* add its ending/);
    await shows(/over the limit of .* larger --max-file-size/);
    await assertAccessible(page);
    await page.locator("#listing").getByText("good.txt").first().waitFor();
  });

  assert.deepEqual(errors.filter((error) => !error.startsWith("Failed to load resource")), []);
});
