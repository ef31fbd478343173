/** Makes docs/screenshot.png from a made-up folder with two weeks of history. Needs Chromium. */
import { join } from "node:path";
import { HOUR, KiB } from "../lib/core/limits.ts";
import type { Change } from "../lib/core/metadata.ts";
import { parseTreePath, ROOT } from "../lib/core/paths.ts";
import { directoryBackend } from "../lib/store/backends/backend.ts";
import { openCatalogFile } from "../lib/store/catalog/schema.ts";
import { compressInPlace } from "../lib/store/formats/block.ts";
import { Store } from "../lib/store/store.ts";
import { realDisk } from "../lib/system/disk.ts";
import { launchBrowser, signedInPage } from "./support/browser.ts";
import { startServer } from "./support/processes.ts";
import { PROJECT } from "./support/running.ts";
import { Scratch, seededBytes } from "./support/scratch.ts";

const FOLDER = { path: parseTreePath("laptop/Documents"), owner: "laptop" };
const COLD_AFTER = 48 * HOUR;

/** How many hours ago each backup was, and the KiB of each file that it brought. */
const BACKUPS: [hours: number, files: Record<string, number>][] = [
  [331.4, { "Recipes/Plum jam.md": 2, "Taxes/Return.pdf": 840, "Lease.pdf": 1310 }],
  [268.7, { "Budget.ods": 41, "Garden plan.png": 2650 }],
  [170.2, { "Thesis.odt": 3400 }],
  [99.9, { "Budget.ods": 44, "Train tickets.pdf": 186 }],
  [26.3, { "Thesis.odt": 3720, "Packing list.txt": 1.4 }],
  [2.6, { "Budget.ods": 47 }],
];

async function backUp(store: Store, files: Record<string, number>, mtime: number): Promise<void> {
  await store.folders.begin({ ...FOLDER, host: "laptop", source: "/home/ada/Documents" }, ROOT);
  using incoming = store.ingest.receive(ROOT);
  const changes: Change[] = [];
  for (const [name, size] of Object.entries(files)) {
    await incoming.write(seededBytes(name, Math.round(size * KiB)));
    const path = parseTreePath(`${FOLDER.path}/${name}`);
    changes.push({ path, kind: "file", mtime, ...await incoming.finish() });
  }
  await incoming.commit(changes);
  await store.folders.end({ ...FOLDER, leftOutCount: 0, leftOut: [] });
}

/** A server dates each backup by its own clock, so the past is made with a store whose clock moves. */
async function makeHistory(data: string): Promise<void> {
  let time = Date.now() - (BACKUPS[0][0] + 1) * HOUR;
  const disk = realDisk(data);
  using db = openCatalogFile(join(data, "catalog.db"));
  await using store = await Store.open({
    disk,
    db,
    backend: directoryBackend(disk),
    compressor: {
      lanes: 1,
      run: (job) => Promise.resolve(compressInPlace(job)),
      [Symbol.dispose]() {},
    },
    now: () => time,
    log: console.error,
    coldAfter: COLD_AFTER,
  });
  for (const [index, [hours, files]] of BACKUPS.entries()) {
    time = Date.now() - hours * HOUR;
    await backUp(store, files, time);
    if (index === 2) await store.points.pin(FOLDER.path, undefined, "First full draft");
    await store.housekeeper.runRound();
  }
}

using scratch = new Scratch();
await makeHistory(scratch.mkdir("data"));
await using server = await startServer(scratch, {
  args: ["--cold-after", `${COLD_AFTER / HOUR}h`],
});
await using browser = await launchBrowser();
const { page } = await signedInPage(browser, server, {
  viewport: { width: 1120, height: 780 },
  deviceScaleFactor: 1.5,
});
await page.goto(`${server.url}/list/${FOLDER.path}`);
await Promise.all([page.waitForEvent("load"), page.locator("#points time").nth(1).click()]);
await page.mouse.move(0, 0);
await page.screenshot({ path: join(PROJECT, "docs/screenshot.png") });
