/** Puts one fault at a time into a copy of a store, and then uses that as an admin would. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { cpSync, globSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { loadAdminToken } from "../../../lib/server/auth/admin_token.ts";
import { openStore, rebuildStore } from "../../../lib/store/open.ts";
import { Scratch } from "../../support/scratch.ts";
import { Chance } from "../simulation/chance.ts";
import { SampleStore, UPLOAD } from "./sample_store.ts";

const SECTOR = 4096;
/** A sector of a hot pack touches at most this many of the sample's files. */
const MOST_IN_A_SECTOR = 3;

/** The first that matches a path is its kind. */
const KINDS: [string, RegExp][] = [
  ["parity in a bucket", /^bucket.*parity$/],
  ["pack in a bucket", /^bucket.*zip/],
  ["journal or owner in a bucket", /^bucket/],
  ["parity", /parity$/],
  ["cold pack", /zip$/],
  ["hot pack", /pack$/],
  ["journal", /log$/],
  ["catalog", /catalog.db$/],
  ["upload", /uploads/],
  ["small file, key, or copy of one", /./],
];

export interface Outcome {
  kind: string;
  fault: "bit" | "sector";
  lostFiles: number;
}

export class Sweep implements Disposable {
  readonly #scratch = new Scratch();
  readonly #samples = [false, true].map((hasBucket) =>
    new SampleStore(this.#scratch.path(`${hasBucket}`), hasBucket)
  );
  /** Each kind of file, with the paths of that kind in each sample. */
  #targets: [kind: string, files: [SampleStore, string][]][] = [];

  static async prepare(): Promise<Sweep> {
    const sweep = new Sweep();
    const files: [SampleStore, string][] = [];
    for (const sample of sweep.#samples) {
      await sample.create();
      cpSync(sample.root, `${sample.root}.whole`, { recursive: true });
      for (const path of globSync("**", { cwd: sample.root }).sort()) {
        const stat = statSync(`${sample.root}/${path}`);
        if (stat.isFile() && stat.size > 0) files.push([sample, path]);
      }
    }
    sweep.#targets = [
      ...Map.groupBy(files, ([, path]) => KINDS.find(([, pattern]) => pattern.test(path))[0]),
    ];
    assert.equal(sweep.#targets.length, KINDS.length);
    return sweep;
  }

  /** The seeds take the kinds in turn, first with a bit and then with a sector. */
  async run(seed: number): Promise<Outcome> {
    const chance = new Chance(seed);
    const [kind, files] = this.#targets[seed % KINDS.length];
    const fault = Math.floor(seed / KINDS.length) % 2 === 0 ? "bit" : "sector";
    const [sample, path] = chance.pick(files);
    rmSync(sample.root, { recursive: true });
    cpSync(`${sample.root}.whole`, sample.root, { recursive: true });

    const bytes = readFileSync(`${sample.root}/${path}`);
    // Most of a small catalog is empty pages.
    const places = [...bytes.keys()].filter((at) => kind !== "catalog" || bytes[at] !== 0);
    const at = chance.pick(places);
    const start = chance.percent(50) ? at : at - at % SECTOR;
    if (fault === "bit") bytes[at] ^= 1 << chance.below(8);
    else bytes.fill(0, start, Math.min(start + SECTOR, bytes.length));
    writeFileSync(`${sample.root}/${path}`, bytes);

    // What may be gone as well, since Larder promises to do without it.
    const canLoseCatalog = kind !== "catalog" && (kind !== "journal" || fault === "bit");
    const also = chance.pick(
      ["nothing", "killed", canLoseCatalog && "catalog", path.startsWith("bucket") && "disk"]
        .filter(Boolean),
    );
    if (also === "killed") rmSync(`${sample.data}/catalog.sum`);
    if (also === "catalog") rmSync(`${sample.data}/catalog.db`);
    try {
      const lostFiles = await useAndCount(sample, also === "disk");
      const allowed = kind === "hot pack" && fault === "sector" ? MOST_IN_A_SECTOR : 0;
      assert.ok(lostFiles <= allowed, `${lostFiles} files were lost.`);
      return { kind, fault, lostFiles };
    } catch (cause) {
      const what = `a ${fault} at byte ${at} of ${path}, with ${also} gone too`;
      throw new Error(
        `Seed ${seed} failed: ${what}. Replay it with: deno task sweep --seed ${seed} --faults 1`,
        { cause },
      );
    }
  }

  [Symbol.dispose](): void {
    this.#scratch[Symbol.dispose]();
  }
}

/** Start and restore, verify, prune, rebuild without the catalog, and restore again. */
async function useAndCount(sample: SampleStore, losesDisk: boolean): Promise<number> {
  const lost = [];
  const rebuildFromBucket = async () => {
    rmSync(sample.data, { recursive: true });
    await rebuildStore(sample.settings());
  };
  if (losesDisk) await rebuildFromBucket();
  await withStore(sample, async (store) => {
    lost.push(await sample.countLost(store));
    if (!losesDisk) assert.equal(await loadAdminToken(sample.data), sample.secrets[0]);
    await store.scrubber.verify();
    assert.equal(store.scrubber.verification().error, undefined);
  });
  await withStore(sample, async (store) => {
    await store.pruner.prune({ all: 0 }, { releaseHolds: true });
    await store.mirrors.copy();
    await finishUpload(store);
  });
  if (sample.hasBucket) await rebuildFromBucket();
  else {
    rmSync(`${sample.data}/catalog.db`);
    await rebuildStore(sample.settings());
  }
  await withStore(
    sample,
    async (store) => lost.push(await sample.countLost(store, { isPruned: true })),
  );
  return Math.max(...lost);
}

/** Like the server, it opens the store again if that finds its catalog corrupt. */
async function withStore(sample: SampleStore, work): Promise<void> {
  for (const isLast of [false, true]) {
    await using store = await openStore(sample.settings());
    try {
      return await work(store);
    } catch (error) {
      if (isLast || !store.isCatalogCorrupt) throw error;
    }
  }
}

/** An upload that was not finished may have to start again, but must never give a wrong file. */
async function finishUpload(store): Promise<void> {
  const { uploads, tree, reader } = store;
  const { id, owner, bytes } = UPLOAD;
  try {
    const upload = await uploads.get(owner, id);
    if (!upload.finished) await uploads.append(upload, bytes.length, [Buffer.from("!")]);
    await uploads.finishIfWhole(await uploads.get(owner, id));
  } catch (error) {
    if (error.code === "not-found") return;
    throw error;
  }
  using file = reader.open(tree.entry("upload"), { rewarm: false });
  for await (const piece of file.read(0, bytes.length)) {
    assert.equal(Buffer.compare(piece, bytes), 0);
  }
}
