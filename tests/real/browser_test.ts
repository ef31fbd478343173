/** What a person does with the pages, in Chromium. `SCREENSHOTS` names a folder for pictures. */
import assert from "node:assert/strict";
import { join } from "node:path";
import type { Page } from "../support/browser.ts";
import { AWKWARD_NAMES, shellWord, TEXT_NAMES } from "../support/awkward_names.ts";
import {
  assertAccessible,
  downloaded,
  launchBrowser,
  newPage,
  signedInPage,
} from "../support/browser.ts";
import { runClient, Running, startServer } from "../support/processes.ts";
import { Scratch, seededBytes, until } from "../support/scratch.ts";
import { drawnMedia, wav } from "./media.ts";
import { larder, run } from "./outside.ts";

const OLD = "Plums\n1 kg sugar\nBoil.\n";
const NEW = "Plums\n800 g sugar\nBoil.\n";
const PHOTO = seededBytes("photo", 300_000);

const link = (page: Page, name: string) => page.getByRole("link", { name, exact: true });
const button = (page: Page, name: string) => page.getByRole("button", { name, exact: true });
const names = (page: Page) => page.locator("td.name > a > bdi").allTextContents();

/** Clicks, and waits for the page that follows. */
function follow(target: ReturnType<typeof link>) {
  return Promise.all([target.page().waitForEvent("load"), target.click()]);
}

/** Checks a page as it stands: dark on a phone, and light on a wide screen. */
async function inspect(page: Page, state: string) {
  const folder = Deno.env.get("SCREENSHOTS");
  for (const [colorScheme, width] of [["dark", 360], ["light", 1200]] as const) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 760 });
    if (folder) {
      await page.screenshot({ path: join(folder, `${state}-${width}.png`), fullPage: true });
    }
    await assertAccessible(page);
    const needed = await page.evaluate<number>("document.documentElement.scrollWidth");
    assert.ok(needed <= width, `${state} needs ${needed} of ${width} pixels`);
  }
}

Deno.test("a person finds, compares and gets back files in a browser", async (t) => {
  using scratch = new Scratch();
  await using server = await startServer(scratch);
  await using browser = await launchBrowser();
  const { page, errors } = await signedInPage(browser, server, { timezoneId: "Asia/Kolkata" });
  const list = `${server.url}/list/laptop/docs`;
  const sync = () => larder(scratch, server, "sync", "docs", "--once", "--as", "laptop/docs");

  await t.step("an empty server says how to begin, and shows the first backup live", async () => {
    await page.getByText("Add your first folder").waitFor();
    await inspect(page, "empty");
    scratch.write("docs/jam.txt", OLD);
    scratch.write("docs/gone.txt", "gone");
    scratch.write("docs/trip/photo.raw", PHOTO);
    await sync();
    await page.getByRole("heading", { name: "Your files are safe" }).waitFor();
    await inspect(page, "overview");
  });

  await t.step("a listing follows a backup without a reload", async () => {
    await follow(link(page, "laptop/docs"));
    await page.getByRole("searchbox").fill("half typed");
    scratch.write("docs/jam.txt", NEW);
    scratch.write("docs/new.txt", "new");
    Deno.removeSync(scratch.path("docs/gone.txt"));
    await sync();
    await page.locator("#points time").nth(1).waitFor();
    assert.deepEqual((await names(page)).sort(), ["jam.txt", "new.txt", "trip"]);
    assert.equal(await page.getByRole("searchbox").inputValue(), "half typed");
    await follow(link(page, "Show deleted"));
    assert.ok((await names(page)).includes("gone.txt"));
    await inspect(page, "list");
  });

  await t.step("times are shown and typed in the viewer's zone", async () => {
    const time = page.locator("#points time").first();
    const inIndia = new Date(Date.parse((await time.getAttribute("datetime"))!) + 330 * 60_000);
    assert.ok((await time.innerText()).endsWith(inIndia.toISOString().slice(11, 19)));
    await page.getByLabel("Go to a moment").fill("2020-03-14T12:00");
    await follow(button(page, "Go"));
    assert.equal(new URL(page.url()).searchParams.get("at"), "2020-03-14T06:30Z");
    await page.getByText("This folder did not exist then.").waitFor();
  });

  await t.step("the keyboard alone searches and downloads", async () => {
    const tabTo = (selector: string) =>
      until(async () => {
        await page.keyboard.press("Tab");
        return await page.locator(`${selector}:focus-visible`).count();
      }, "the focus");
    await page.goto(list);
    await tabTo("[type=search]");
    await page.keyboard.type("PHOTO\n");
    await page.waitForURL(/search/);
    assert.deepEqual(await names(page), ["photo.raw"]);
    await tabTo("td.name > a");
    assert.ok((await downloaded(page, () => page.keyboard.press("Enter"))).bytes.equals(PHOTO));
    await inspect(page, "search");
  });

  await t.step("a restore point shows what changed, and can be pinned", async () => {
    await page.goto(list);
    await follow(page.locator("#points time").first());
    const changes = await page.locator(".changes li").allInnerTexts();
    assert.deepEqual(changes.sort(), [
      "added new.txt",
      "changed jam.txt Compare",
      "deleted gone.txt",
    ]);
    await follow(button(page, "Pin this restore point"));
    assert.match(await page.locator("#points [aria-current=true]").innerText(), /pinned/);
    await inspect(page, "past");
    await follow(link(page, "Compare"));
    assert.deepEqual(await page.locator("del, ins").allInnerTexts(), ["1 kg sugar", "800 g sugar"]);
    await inspect(page, "diff");
  });

  await t.step("an old version and an old folder come back byte for byte", async () => {
    await page.goto(list);
    await follow(page.locator("#points time").last());
    const file = await downloaded(page, () => link(page, "jam.txt").first().click());
    assert.deepEqual([file.name, String(file.bytes)], ["jam.txt", OLD]);
    const zip = await downloaded(page, () => link(page, "Download as ZIP").click());
    await run(scratch, "unzip", "-j", zip.path, "-d", "out");
    assert.equal(await run(scratch, "ls", "out"), "gone.txt\njam.txt\nphoto.raw\n");
    assert.equal(Deno.readTextFileSync(scratch.path("out/jam.txt")), OLD);
    assert.deepEqual(Deno.readFileSync(scratch.path("out/photo.raw")), PHOTO);
  });

  await t.step("a file's page shows its text and offers each version", async () => {
    await page.goto(list);
    await follow(link(page, "Versions of jam.txt"));
    assert.equal(await page.locator(".preview code").textContent(), NEW);
    const oldest = await downloaded(page, () => link(page, "Download").last().click());
    assert.equal(String(oldest.bytes), OLD);
    await inspect(page, "text");
    await page.goto(`${list}?deleted`);
    await follow(link(page, "gone.txt"));
    const gone = await downloaded(page, () => link(page, "Download").first().click());
    assert.equal(String(gone.bytes), "gone");
    await page.getByText("since deleted").waitFor();
    await inspect(page, "deleted");
  });

  await t.step("the command shown for a device logs in, until it is revoked", async () => {
    await follow(link(page, "Devices"));
    await page.getByLabel("Name").fill("tablet");
    await follow(button(page, "Add"));
    await inspect(page, "added");
    const [login] = (await page.locator(".command").first().innerText()).split(" && ");
    const client = join(import.meta.dirname!, "../../client.ts");
    Deno.chmodSync(
      scratch.write("bin/larder", `#!/bin/sh\nexec "${Deno.execPath()}" run -A "${client}" "$@"`),
      0o755,
    );
    // A home of its own, where the client cannot find the admin's token.
    using tablet = new Scratch();
    const env = { PATH: `${scratch.path("bin")}:${Deno.env.get("PATH")}` };
    const shell = (line: string) => new Running(tablet, "sh", ["-c", line], { env }).finished();
    const { code, stderr } = await shell(`${login} && larder status`);
    assert.equal(code, 0, stderr);
    await page.getByText("Revoke", { exact: true }).click();
    await inspect(page, "revoke");
    await follow(button(page, "Revoke tablet now"));
    assert.match((await shell("larder status")).stderr, /token/);
  });

  await t.step("a verify runs to its end", async () => {
    await page.goto(server.url);
    await page.getByText("No full check has run yet.").waitFor();
    await follow(button(page, "Verify now"));
    await page.getByText("Every byte was last checked").waitFor();
  });

  await t.step("listing, download and upload need no JavaScript", async () => {
    const { page } = await signedInPage(browser, server, { javaScriptEnabled: false });
    await follow(link(page, "Files"));
    await page.locator("[name=file]").setInputFiles(scratch.path("docs/trip/photo.raw"));
    await follow(button(page, "Upload"));
    assert.ok((await downloaded(page, () => link(page, "photo.raw").click())).bytes.equals(PHOTO));
    assert.match(await page.locator("td time").first().innerText(), / UTC$/);
  });

  await t.step("awkward names show, link and download", async () => {
    scratch.mkdir("names");
    const writes = AWKWARD_NAMES.map((name) => `printf ${name.toHex()} > names/${shellWord(name)}`);
    await run(scratch, "sh", "-ec", writes.join("\n"));
    await larder(scratch, server, "sync", "names", "--once", "--as", "laptop/names");
    await page.goto(`${server.url}/list/laptop/names`);
    const shown = await names(page);
    const plain = TEXT_NAMES.filter((name) => !/[\p{C}\\]/u.test(name));
    assert.deepEqual(plain.filter((name) => !shown.includes(name)), []);
    await inspect(page, "names");
    const contents = [];
    for (const each of await page.locator("td.name > a").all()) {
      contents.push(String((await downloaded(page, () => each.click())).bytes));
    }
    assert.deepEqual(contents.sort(), AWKWARD_NAMES.map((name) => name.toHex()).sort());
    await follow(link(page, `Versions of ${"n".repeat(255)}`));
    await inspect(page, "long-name");
  });

  await t.step("the console held no error", () => assert.deepEqual(errors, []));

  await t.step("refusals are pages, and signing out ends the visit", async () => {
    await follow(link(page, "Devices"));
    await page.getByLabel("Name").fill("phone");
    await page.getByLabel("Quota").fill("plenty");
    await follow(button(page, "Add"));
    assert.match(await page.getByRole("alert").innerText(), /plenty/);
    assert.equal(await page.getByLabel("Name").inputValue(), "phone");
    await inspect(page, "refused");
    assert.equal((await page.goto(`${list}/nowhere`))!.status(), 404);
    await inspect(page, "error");
    await follow(link(page, "Back to the files"));
    await follow(button(page, "Sign out"));
    await page.goto(list);
    await page.getByLabel("Token").fill("wrong");
    await follow(button(page, "Sign in"));
    await page.getByRole("alert").waitFor();
    await inspect(page, "sign-in");
    await page.getByLabel("Token").fill(server.token);
    await follow(button(page, "Sign in"));
    assert.equal(page.url(), list);
  });
});

Deno.test("cold files have previews, stored pages never run, and trouble shows", async (t) => {
  using scratch = new Scratch();
  const args = ["--cold-after", "1s", "--silent-after", "1s"];
  await using server = await startServer(scratch, { args });
  await using browser = await launchBrowser();
  const { png, pdf, webm } = await drawnMedia((await newPage(browser)).page);
  const script = `<script>localStorage.setItem("ran", "yes")</script>`;
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9">${script}</svg>`;
  const files = { png, pdf, webm, wav: wav(120), html: script, svg };
  for (const [ending, content] of Object.entries(files)) scratch.write(`m/a.${ending}`, content);
  await larder(scratch, server, "sync", "m", "--once", "--as", "m");
  const { page, errors } = await signedInPage(browser, server);
  await page.goto(`${server.url}/list/m`);
  await page.locator("td .cold").nth(Object.keys(files).length - 1).waitFor();
  const open = (ending: string) => page.goto(`${server.url}/file/m/a.${ending}`);
  const element = `document.querySelector(".preview > *")`;

  for (const [ending, second] of [["wav", 110], ["webm", 0.5]] as const) {
    await t.step(`a cold ${ending} file plays from the middle`, async () => {
      await open(ending);
      await until(() => page.evaluate(`${element}.readyState > 0`), "the metadata");
      await page.evaluate(`${element}.muted = true; ${element}.currentTime = ${second}`);
      await page.evaluate(`${element}.play()`);
      await until(() => page.evaluate(`${element}.played.length > 0`), "playing");
      assert.equal(await page.evaluate(`${element}.played.start(0)`), second);
      await inspect(page, ending);
    });
  }

  await t.step("an image and a PDF are shown", async () => {
    await open("png");
    assert.equal(await page.evaluate(`${element}.naturalWidth`), 640);
    await inspect(page, "png");
    await open("pdf");
    const isViewer = (url: string) => url.startsWith("chrome-extension:");
    await until(() => page.frames().some((frame) => isViewer(frame.url())), "the PDF viewer");
    await inspect(page, "pdf");
  });

  await t.step("the overview names what was left out, and a silent folder", async () => {
    const isRoot = Deno.uid() === 0;
    scratch.write("home folder/notes.txt", "notes");
    Deno.chmodSync(scratch.write("home folder/private.key", "key"), 0);
    const sync = ["sync", "home folder", "--once"];
    const { code, stderr } = await runClient(scratch, server, sync, isRoot ? { uid: 65534 } : {});
    assert.equal(code, 3, stderr);
    await page.goto(server.url);
    await page.getByRole("heading", { name: "Something needs your attention" }).waitFor();
    await page.getByText(/"m" has been silent .* since \d+ \w+ \d{4}, /).waitFor();
    await page.locator("summary", { hasText: "1 path left out" }).click();
    await page.locator("details").getByText("private.key").waitFor();
    await inspect(page, "trouble");
    assert.deepEqual(errors, []);
  });

  await t.step("stored HTML and SVG run neither as a preview nor when opened", async () => {
    for (const ending of ["html", "svg"]) {
      await open(ending);
      await page.goto(`${server.url}/download/m/a.${ending}?inline`)
        .catch((error) => assert.match(error.message, /Download is starting/));
    }
    await open("html");
    assert.equal(await page.locator(".preview code").textContent(), script);
    assert.equal(await page.evaluate(`localStorage.getItem("ran")`), null);
  });
});
