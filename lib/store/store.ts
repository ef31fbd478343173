/**
 * The store is all that is durable, and knows nothing of HTTP. This file only wires its parts. Each
 * takes the few others that it names in its `Needs`, and they tell each other of news by emitters.
 */
import type { UsageSample } from "../core/browsing.ts";
import { LarderError } from "../core/errors.ts";
import { ROOT, type TreePath } from "../core/paths.ts";
import type { Policy } from "../core/policy.ts";
import type { Status } from "../core/protocol.ts";
import { Jobs, type Runtime } from "./base/jobs.ts";
import type { Sessions } from "./catalog/accounts.ts";
import type { Browsing } from "./catalog/browsing.ts";
import { CorruptionWatch } from "./catalog/integrity.ts";
import type { Tree } from "./catalog/tree.ts";
import { type BlockCompressor, ColdWriter, newCompressor } from "./chunks/cold_writer.ts";
import { Compactor } from "./journal/compactor.ts";
import { type Recovered, recoverStore, type RecoveryOptions } from "./recovery/start.ts";
import { Alerts } from "./services/alerts.ts";
import { announceCooled, announceRecord, announceRewarmed, Events } from "./services/events.ts";
import { Folders, Points } from "./services/folders.ts";
import { Ingest } from "./services/ingest.ts";
import { Quotas } from "./services/quotas.ts";
import { Reader } from "./services/reader.ts";
import { Search } from "./services/search.ts";
import { statusOf } from "./services/status.ts";
import { Tokens } from "./services/tokens.ts";
import { Uploads } from "./services/uploads.ts";
import { MassChangeGuard } from "./upkeep/guard.ts";
import { Housekeeper } from "./upkeep/housekeeper.ts";
import { Monitor } from "./upkeep/monitor.ts";
import { OffSiteCopy } from "./upkeep/off_site_copy.ts";
import { Pruner } from "./upkeep/pruner.ts";
import { Rewarmer } from "./upkeep/rewarmer.ts";
import { Scrubber } from "./upkeep/scrubber.ts";

export interface StoreOptions extends Omit<RecoveryOptions, "stopped"> {
  /** How long a folder may go without a pass before that raises an alert. */
  silentAfter: number;
  /** With a policy, the store prunes by itself once a day. */
  keep?: Policy;
  /** Workers unless given. */
  compressor?: BlockCompressor;
}

export class Store implements AsyncDisposable {
  readonly tree: Tree;
  readonly browsing: Browsing;
  readonly search: Search;
  readonly folders: Folders;
  readonly points: Points;
  readonly ingest: Ingest;
  readonly uploads: Uploads;
  readonly reader: Reader;
  readonly sessions: Sessions;
  readonly tokens: Tokens;
  readonly quotas: Quotas;
  readonly events: Events;
  readonly alerts: Alerts;
  /** Until its `start`, the store cools, scrubs and prunes only when it is told to. */
  readonly jobs: Jobs;
  readonly compactor: Compactor;
  readonly housekeeper: Housekeeper;
  readonly rewarmer: Rewarmer;
  readonly scrubber: Scrubber;
  readonly monitor: Monitor;
  readonly pruner: Pruner;
  /** Present when the cold tier is in a bucket. */
  readonly offSiteCopy?: OffSiteCopy;
  readonly #corruption: CorruptionWatch;
  readonly #cleanup = new AsyncDisposableStack();

  private constructor(
    private readonly options: StoreOptions & Runtime & { compressor: BlockCompressor },
    private readonly recovered: Recovered,
  ) {
    const { bucket, disk, keep, log, now } = options;
    const { catalog, chunks, journal, offSite, space } = recovered;
    const jobs = this.jobs = new Jobs(options);
    const base = { ...options, ...recovered, jobs };
    this.#corruption = new CorruptionWatch(options.db, disk, log);

    this.tree = catalog.tree;
    this.browsing = catalog.browsing;
    this.search = new Search(base);
    const folders = this.folders = new Folders(base);
    const points = this.points = new Points(catalog.points, journal);
    const quotas = this.quotas = new Quotas(catalog, now);
    const ingest = this.ingest = new Ingest({ ...base, folders, quotas });
    this.uploads = new Uploads({ ...base, ingest, quotas });
    this.reader = new Reader(catalog.chunks, chunks);
    this.sessions = catalog.sessions;
    this.tokens = new Tokens(base);
    const events = this.events = new Events(now);
    const alerts = this.alerts = new Alerts({ marks: catalog.marks, now, log });

    const compactor = this.compactor = new Compactor(base);
    const housekeeper = this.housekeeper = new Housekeeper({
      ...base,
      newColdWriter: () => new ColdWriter({ ...base, space: bucket ? undefined : space }),
      onCooled: (numbers) => announceCooled(events, catalog.tree, numbers),
    });
    this.rewarmer = new Rewarmer({ ...base, onRewarmed: (path) => announceRewarmed(events, path) });
    this.scrubber = new Scrubber({ ...base, compactor, coldBytesPerDay: bucket?.scrubBytesPerDay });
    const guard = new MassChangeGuard({ ...base, points, alerts });
    this.monitor = new Monitor({ ...base, alerts, guard, bucketHealth: offSite?.bucket.health });
    this.pruner = new Pruner({ ...base, compactor, housekeeper, guard }, keep);
    this.offSiteCopy = offSite && new OffSiteCopy({ ...base, cold: chunks.cold, offSite });

    journal.written.listen((record) => {
      announceRecord(events, record);
      this.search.fillWhenQuiet();
      if (record.type === "revoke") this.uploads.sweepSoon();
    });
    journal.caughtUp.listen(() => events.reset());
    journal.ended.listen(() => this.monitor.wake());
    chunks.written.listen(() => this.search.fillWhenQuiet());
    this.reader.used.listen((entry) => this.rewarmer.recordUse(entry));
    alerts.changed.listen((data) =>
      events.publish({ type: "alert", about: data.alert.path ?? ROOT, data })
    );
  }

  /**
   * Recovers from whatever ended the last run. When the store closes, it aborts `stop` first and
   * closes `owned` last.
   */
  static async open(
    options: StoreOptions,
    owned?: Disposable,
    stop: AbortController = new AbortController(),
  ): Promise<Store> {
    await using opened = new AsyncDisposableStack();
    const compressor = opened.use(options.compressor ?? newCompressor());
    const running = { ...options, compressor, stopped: stop.signal };
    const store = new Store(running, await recoverStore(running, opened));
    const stopping = new LarderError("unavailable", "The server is stopping.", "Try again soon.");
    store.#cleanup.use(owned);
    store.#cleanup.use(store.#corruption);
    store.#cleanup.use(opened.move());
    store.#cleanup.use(store.jobs);
    store.#cleanup.defer(() => stop.abort(stopping));
    store.#cleanup.defer(() => store.offSiteCopy?.copyLastRecords());
    return store;
  }

  /** Why it cannot take backups now, if it cannot. */
  health(): LarderError | undefined {
    return this.#corruption.problem ?? this.recovered.space.problem();
  }

  status(scope: TreePath): Omit<Status, "serverVersion"> {
    return {
      ...statusOf(this.recovered.catalog, scope, this.recovered.space.free()),
      alerts: this.alerts.open(scope),
      offSite: scope === ROOT ? this.offSiteCopy?.status() : undefined,
    };
  }

  /** What each tier has held over time. */
  usage(): UsageSample[] {
    return this.recovered.catalog.marks.usageUntil(this.options.now());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#cleanup.disposeAsync();
  }
}
