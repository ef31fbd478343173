import assert from "node:assert/strict";
import { existsSync, globSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { clientProgram } from "../lib/client/cli/program.ts";
import { PROJECT } from "./support/running.ts";

const read = (path) => readFileSync(join(PROJECT, path), "utf8");
const pages = globSync("docs/*.md", { cwd: PROJECT }).map((path) => path.replace("\\", "/"));

function anchorsOf(path) {
  return [...read(path).matchAll(/^#+ (.*)/gm)]
    .map(([, heading]) => heading.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-"));
}

Deno.test("every link in the manual leads somewhere", () => {
  const links = ["README.md", ...pages].flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)]
      .map(([, path, anchor]) => ({ page, to: path ? join(dirname(page), path) : page, anchor }))
  );
  assert.ok(links.length > 100);
  const leadsNowhere = ({ to, anchor }) =>
    !existsSync(join(PROJECT, to)) || (anchor && !anchorsOf(to).includes(anchor));
  assert.deepEqual(links.filter(leadsNowhere), []);
});

Deno.test("the README names every page, and the reference every command", () => {
  assert.deepEqual(pages.filter((page) => !read("README.md").includes(`(${page}`)), []);
  const commands = clientProgram().commands.map((command) => command.name());
  assert.deepEqual(
    commands.filter((name) => !RegExp(`\`${name}[ \`]`).test(read("docs/reference.md"))),
    [],
  );
});
