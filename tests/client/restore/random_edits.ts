/** Random changes to a real folder. The same seed makes the same changes. */
import { lutimesSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { Chance } from "../../store/simulation/chance.ts";
import { TEXT_NAMES } from "../../support/awkward_names.ts";
import { seededBytes } from "../../support/scratch.ts";

/** Few, so that they collide, and sorting on both sides of a slash. */
const NAMES = ["a", "a b", "a.b", "a0", "A", "b", "t"];
const TIMES = [-1000, 0, 1_000_000_000_123, 4_102_444_800_000];
const MiB = 1024 * 1024;

type Kind = "file" | "directory" | "symlink";

export class RandomEdits {
  /** What was done, for the message of a failure. */
  readonly log: string[] = [];

  constructor(private readonly root: string, private readonly chance: Chance) {}

  /** Makes only new entries. */
  grow(count: number): void {
    while (count-- > 0) this.#apply("create");
  }

  change(count: number): void {
    const kinds = Object.keys(this.#edits);
    while (count-- > 0) this.#apply(this.chance.pick(kinds));
  }

  #apply(name: string): void {
    const [kinds, edit] = this.#edits[name];
    const path = kinds ? this.#existing(...kinds) : this.#unused();
    if (path) this.log.push(`${name} ${JSON.stringify([path, edit(path)])}`);
  }

  /** Each takes an entry of one of its kinds, or else an unused path. */
  readonly #edits: Record<string, [Kind[] | undefined, (path: string) => unknown]> = {
    create: [undefined, (path) => this.#create(path)],
    rewrite: [["file"], (path) => Deno.writeFileSync(path, this.#content())],
    append: [["file"], (path) => Deno.writeFileSync(path, this.#content(), { append: true })],
    resize: [["file"], (path) => Deno.truncateSync(path, this.#size())],
    disguise: [["file"], (path) => {
      const { size, mtime } = Deno.statSync(path);
      Deno.writeFileSync(path, seededBytes(this.chance.below(1e9), size));
      Deno.utimeSync(path, mtime!, mtime!);
    }],
    // The owner keeps access, so that any user can run the test.
    chmod: [
      ["file", "directory"],
      (path) => Deno.chmodSync(path, this.chance.below(0o10000) | 0o700),
    ],
    touch: [["file", "directory", "symlink"], (path) => {
      const time = new Date(this.chance.pick(TIMES));
      if (Deno.lstatSync(path).isSymlink) lutimesSync(path, time, time);
      else Deno.utimeSync(path, time, time);
    }],
    remove: [
      ["file", "directory", "symlink"],
      (path) => Deno.removeSync(path, { recursive: true }),
    ],
    replace: [["file", "directory", "symlink"], (path) => {
      Deno.removeSync(path, { recursive: true });
      return this.#create(path);
    }],
    rename: [["file", "directory", "symlink"], (path) => {
      const to = this.#unused();
      if (to && !to.startsWith(`${path}/`)) Deno.renameSync(path, to);
      return to;
    }],
    swap: [["file", "directory", "symlink"], (path) => {
      const other = this.#existing("file", "directory", "symlink")!;
      if (`${other}/`.startsWith(`${path}/`) || path.startsWith(`${other}/`)) return;
      const aside = join(this.root, "aside");
      for (const [from, to] of [[path, aside], [other, path], [aside, other]]) {
        Deno.renameSync(from, to);
      }
      return other;
    }],
    link: [["file"], (path) => {
      const to = this.#unused();
      if (to) Deno.linkSync(path, to);
      return to;
    }],
    // Looks the same as before, but is no longer a name of the same file.
    unlink: [["file"], (path) => {
      const { mtime } = Deno.statSync(path);
      const aside = join(dirname(path), "aside");
      Deno.copyFileSync(path, aside);
      Deno.utimeSync(aside, mtime!, mtime!);
      Deno.renameSync(aside, path);
    }],
  };

  #create(path: string): Kind {
    const kind = this.chance.pick<Kind>([
      "file",
      "file",
      "file",
      "directory",
      "directory",
      "symlink",
    ]);
    if (kind === "file") Deno.writeFileSync(path, this.#content());
    if (kind === "symlink") Deno.symlinkSync(this.chance.pick([".", "..", ...NAMES]), path);
    if (kind === "directory") Deno.mkdirSync(path);
    if (kind === "directory" && this.chance.percent(50)) this.#create(join(path, basename(path)));
    return kind;
  }

  #size(): number {
    return this.chance.percent(2)
      ? this.chance.below(3 * MiB)
      : this.chance.pick([0, 1, 7, 7, 5000]);
  }

  /** From few seeds, so that different files often hold the same. */
  #content(): Uint8Array {
    return seededBytes(this.chance.below(4), this.#size());
  }

  #entries(directory = this.root): [string, Kind][] {
    const entries = [...Deno.readDirSync(directory)].sort((a, b) => a.name < b.name ? -1 : 1);
    return entries.flatMap(({ name, isFile, isSymlink }): [string, Kind][] => {
      const path = join(directory, name);
      if (isFile || isSymlink) return [[path, isFile ? "file" : "symlink"]];
      return [[path, "directory"], ...this.#entries(path)];
    });
  }

  #existing(...kinds: Kind[]): string | undefined {
    const fitting = this.#entries().filter(([, kind]) => kinds.includes(kind));
    return fitting.length > 0 ? this.chance.pick(fitting)[0] : undefined;
  }

  #unused(): string | undefined {
    const parent = this.chance.percent(70) && this.#existing("directory") || this.root;
    const path = join(parent, this.chance.pick(this.chance.percent(80) ? NAMES : TEXT_NAMES));
    return this.#entries(parent).some(([taken]) => taken === path) ? undefined : path;
  }
}
