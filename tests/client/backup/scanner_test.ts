import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { Plan } from "../../../lib/client/backup/plan.ts";
import { Scanner, scopeOf } from "../../../lib/client/backup/scanner.ts";
import { FolderState } from "../../../lib/client/backup/state.ts";
import { Source, Unreadable } from "../../../lib/client/fs/source.ts";
import type { TreePath } from "../../../lib/core/paths.ts";
import { Scratch } from "../../support/scratch.ts";

/** `known` lists what the server holds: `dir/`, `mount//` or `file`. */
async function scan(
  source: Source,
  known: string[],
  { paths = [""], allowEmpty = false, skip = (path: string): void => assert.fail(path) } = {},
) {
  using state = FolderState.copyOf("");
  using plan = new Plan();
  state.record(["/", ...known].map((entry) => ({
    path: entry.replace(/\/+$/, ""),
    kind: entry.endsWith("/") ? "directory" : "file",
    mount: Number(entry.endsWith("//")),
    stamp: "",
    fingerprint: "",
  })));
  const leftOut: string[] = [];
  await new Scanner({
    source,
    state,
    plan,
    allowEmpty,
    remote: "backup" as TreePath,
    own: { state: "" },
    exclude: [],
    signal: new AbortController().signal,
    leaveOut: (path) => leftOut.push(path),
    skip,
  }).run(scopeOf(paths));
  const steps = [...plan].slice(1).map(({ path, metadata }) =>
    `${metadata?.kind ?? "file"} ${path}`
  );
  return { steps, leftOut };
}

Deno.test("a plan has parents before children, and deletions the other way round", async () => {
  using scratch = new Scratch();
  scratch.write("new/deep/a", "");
  scratch.write("t", "");
  const { steps } = await scan(new Source(scratch.path()), [
    "t/",
    "t/t",
    "old/",
    "old/d/",
    "old/d/f",
  ]);
  assert.deepEqual(steps, [
    "directory new",
    "directory new/deep",
    "file new/deep/a",
    "deleted t/t",
    "file t",
    "deleted old/d/f",
    "deleted old/d",
    "deleted old",
  ]);
});

Deno.test("a mount point that is now empty or gone records no deletions unless allowed", async () => {
  using scratch = new Scratch();
  scratch.mkdir("nas");
  const source = new Source(scratch.path());
  const known = ["nas//", "nas/a", "usb//", "usb/b"];
  assert.deepEqual(await scan(source, known), { steps: [], leftOut: ["nas", "usb"] });
  assert.deepEqual(await scan(source, known, { allowEmpty: true }), {
    steps: ["directory nas", "deleted nas/a", "deleted usb/b", "deleted usb"],
    leftOut: [],
  });
});

Deno.test("a directory that cannot be listed records no deletions", async () => {
  using scratch = new Scratch();
  scratch.mkdir("bad");
  scratch.write("good", "");
  class FailingDisk extends Source {
    override list(path: string) {
      if (path === "bad") throw new Unreadable("input/output error");
      return super.list(path);
    }
  }
  assert.deepEqual(await scan(new FailingDisk(scratch.path()), ["bad/", "bad/a"]), {
    steps: ["directory bad", "file good"],
    leftOut: ["bad"],
  });
});

Deno.test("a partial scan keeps to its paths, and is not led through a symlink", async () => {
  using scratch = new Scratch();
  for (const path of ["f/d/hinted", "f/d/other", "outside/secret"]) scratch.write(path, "");
  Deno.symlinkSync(scratch.path("outside"), scratch.path("f/link"));
  const paths = ["d/hinted", "link/secret"];
  const { steps } = await scan(new Source(scratch.path("f")), ["d/", "d/gone", "link/"], { paths });
  assert.deepEqual(steps, ["directory d", "file d/hinted", "symlink link"]);
});

Deno.test("a plan longer than memory holds comes back whole and in order", () => {
  using plan = new Plan();
  const steps = Array.from({ length: 2500 }, (_, size) => ({ path: `f${size}`, size }));
  for (const step of steps) plan.push(step);
  assert.deepEqual([...plan], steps);
});

Deno.test("a lost mount is kept under a stray file, a lost parent, or a file in its place", async () => {
  using scratch = new Scratch();
  for (const path of ["nas/stray", "file", "above"]) scratch.write(path, "");
  const known = ["above/", "above/m//", "above/m/a", "file//", "file/a", "nas//", "nas/a"];
  known.push("media/", "media/note", "media/usb//", "media/usb/a");
  assert.deepEqual(await scan(new Source(scratch.path()), known), {
    steps: ["deleted media/note"],
    leftOut: ["above", "file", "nas", "media/usb"],
  });
});

Deno.test("a rename that changes only the case is seen where the old name still answers", async () => {
  using scratch = new Scratch();
  scratch.write("NOTE", "");
  class FoldingDisk extends Source {
    override stat(path: string) {
      return super.stat(path.toUpperCase());
    }
  }
  const { steps } = await scan(new FoldingDisk(scratch.path(), "darwin"), ["note"], {
    paths: ["note"],
  });
  assert.deepEqual(steps, ["file NOTE", "deleted note"]);
});

Deno.test("a cache keeps only its tag, if that is a regular file with the signature", async () => {
  using scratch = new Scratch();
  const signature = "Signature: 8a477f597d28d172789f06886806bc55";
  for (const name of ["cache", "link", "wrong"]) scratch.write(`${name}/a`, "");
  const tag = scratch.write("cache/CACHEDIR.TAG", `${signature}\n# A comment.`);
  Deno.symlinkSync(tag, scratch.path("link/CACHEDIR.TAG"));
  scratch.write("wrong/CACHEDIR.TAG", ` ${signature}`);
  const skipped: string[] = [];
  const skip = (path: string) => void skipped.push(path);
  const { steps } = await scan(new Source(scratch.path()), [], { skip });
  assert.deepEqual(steps.filter((step) => step.startsWith("file")), [
    "file cache/CACHEDIR.TAG",
    "file link/a",
    "file wrong/CACHEDIR.TAG",
    "file wrong/a",
  ]);
  assert.deepEqual(skipped, ["cache"]);
});

Deno.test("an ignore file is understood in UTF-8, UTF-16 and Latin-1", async () => {
  for (const encoding of ["utf8", "utf16le", "latin1"] as const) {
    using scratch = new Scratch();
    const mark = encoding === "latin1" ? "" : "\uFEFF";
    scratch.write(".larderignore", Buffer.from(`${mark}café\r\n.*\r\n`, encoding));
    for (const name of ["café", "kept"]) scratch.write(name, "");
    assert.deepEqual(await scan(new Source(scratch.path()), []), {
      steps: ["file kept"],
      leftOut: [],
    });
  }
});
