/** Mirrors in scratch folders, for stores in this process. */
import { existsSync, readdirSync, renameSync } from "node:fs";
import { folderBackend } from "../../lib/store/backends/folder.ts";
import { rebuildStore } from "../../lib/store/open.ts";
import { placeOf, storeWithPlaces } from "./memory_bucket.ts";
import { Scratch } from "./scratch.ts";
import { TestStore } from "./store.ts";

export const DAY = 86_400_000;

/** A mount point, and the disks that take turns in it. */
export class TestMirror {
  scratch = new Scratch();
  path = this.scratch.path("mount");
  folder = `${this.path}/larder-mirror`;
  backend = folderBackend(this.path, new AbortController().signal);
  place;

  constructor(more = {}) {
    const { backend, path: url } = this;
    this.place = placeOf(backend, {
      url,
      kind: "directory",
      isColdStore: false,
      make: backend.make,
      ...more,
    });
  }

  /** The paths of the objects with this in their name, without parity. */
  files(part = "") {
    const names = existsSync(this.folder) ? readdirSync(this.folder).sort() : [];
    return names.filter((name) => name.includes(part) && !name.endsWith(".parity"))
      .map((name) => `${this.folder}/${name}`);
  }

  contents() {
    return this.files().map((path) => Deno.readTextFileSync(path)).join();
  }

  unplug(disk = "disk") {
    renameSync(this.path, this.scratch.path(disk));
    Deno.mkdirSync(this.path);
  }

  /** It fails unless the mount point has stayed empty. */
  plug(disk = "disk") {
    Deno.removeSync(this.path);
    renameSync(this.scratch.path(disk), this.path);
  }

  /** As `mirror init` does. */
  async init() {
    await this.backend.make();
    await this.backend.put("init", new Uint8Array(1));
  }

  [Symbol.dispose]() {
    this.scratch[Symbol.dispose]();
  }
}

export async function storeWithMirrors(...mirrors) {
  const t = await TestStore.open({ mirrorGrace: 7 * DAY });
  return await storeWithPlaces(mirrors.map((mirror) => mirror.place ?? mirror), t);
}

/** A store from nothing but these mirrors. It is not given them, so it leaves them as they are. */
export async function rebuiltFrom(mirrors, { time, ...options } = {}) {
  const t = new TestStore();
  t.time = time ?? t.time + 100 * DAY;
  t.options = { mirrorGrace: 7 * DAY };
  try {
    t.findings = await rebuildStore({
      ...{ directory: t.data, coldAfter: 1e9, salvage: false, now: () => t.time, ...options },
      log: (line) => t.logged.push(line),
      connect: () => mirrors.map(({ place }) => place),
    });
    return await storeWithPlaces([], t);
  } catch (error) {
    await t[Symbol.asyncDispose]();
    throw error;
  }
}

/** Commits files to the folder `pc`, and gives the time of the restore point. */
export async function pass(t, files) {
  const claim = { path: "pc", owner: "one" };
  t.time += 1000;
  await t.store.folders.begin({ ...claim, host: "pc", source: "/" });
  await t.put(
    Object.fromEntries(Object.entries(files).map(([name, content]) => [`pc/${name}`, content])),
  );
  const { restorePoint } = await t.store.folders.end({ ...claim, leftOutCount: 0, leftOut: [] });
  t.time += 1000;
  return Date.parse(restorePoint);
}

export function pruneAll(t) {
  return t.store.pruner.prune({ all: 0 }, { releaseHolds: true });
}

/** Day by day, since the grace believes no jump of the clock. */
export async function passDays(t, days) {
  for (let day = 0; day < days; day++) {
    t.time += DAY;
    await t.store.mirrors.copy();
  }
}

export async function verify(t) {
  await t.store.scrubber.verify();
  return t.store.scrubber.verification();
}

export async function alertsOf(t) {
  await t.store.monitor.check();
  return t.store.alerts.open("").map(({ type }) => type);
}
