// deno-lint-ignore-file no-import-prefix -- in deno.json, users would fetch it too
/** A real Chromium, for the tests of the pages. */
import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import axe from "npm:axe-core@4.14.1";
import { type BrowserContextOptions, chromium, type Page } from "npm:playwright-core@1.66.1";
import type { Address } from "./processes.ts";
import { PATIENCE_MS } from "./scratch.ts";

export type { Page };

/** With these, Chromium talks to nobody but the server under test. */
const FLAGS = [
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--disable-quic",
  "--no-first-run",
];

/** Disposing of the browser closes it. `CHROMIUM` names another program. */
export function launchBrowser() {
  const executablePath = Deno.env.get("CHROMIUM") ??
    Deno.env.get("PATH")!.split(delimiter).map((each) => join(each, "chromium")).find(existsSync);
  assert.ok(executablePath, "Install chromium, or set CHROMIUM to its path.");
  return chromium.launch({ executablePath, args: FLAGS });
}

type Browser = Awaited<ReturnType<typeof launchBrowser>>;

/** A page with its own cookies. `errors` collects its console errors and uncaught exceptions. */
export async function newPage(browser: Browser, options: BrowserContextOptions = {}) {
  const page = await browser.newPage({ locale: "en-GB", ...options });
  page.setDefaultTimeout(PATIENCE_MS);
  const errors: string[] = [];
  page.on("console", (message) => {
    if (message.type() === "error") errors.push(`${message.text()} (${message.location().url})`);
  });
  page.on("pageerror", (error) => errors.push(String(error)));
  return { page, errors };
}

/** A new page on the overview, signed in through the form. */
export async function signedInPage(
  browser: Browser,
  { url, token }: Required<Address>,
  options: BrowserContextOptions = {},
) {
  const { page, errors } = await newPage(browser, options);
  await page.goto(`${url}/sign-in`);
  await page.getByLabel("Token").fill(token);
  await page.getByRole("button", { name: "Sign in" }).click();
  await page.getByRole("button", { name: "Sign out" }).waitFor();
  return { page, errors };
}

/** The bytes and the file name that an action makes the browser save. */
export async function downloaded(page: Page, action: () => Promise<unknown>) {
  const [download] = await Promise.all([page.waitForEvent("download"), action()]);
  const path = await download.path();
  return { path, name: download.suggestedFilename(), bytes: readFileSync(path) };
}

/** Fails on any serious or critical finding of axe-core. */
export async function assertAccessible(page: Page): Promise<void> {
  // The pages' policy forbids a script tag, but does not bind the debugger.
  if (!await page.evaluate("'axe' in globalThis")) await page.evaluate(axe.source);
  const { violations } = await page.evaluate<axe.AxeResults>(
    "axe.run({ iframes: false, preload: false, resultTypes: ['violations'] })",
  );
  const findings = violations.filter(({ impact }) => impact === "serious" || impact === "critical")
    .flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id} at ${page.url()}: ${html}`));
  assert.deepEqual(findings, []);
}
