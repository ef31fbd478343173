/**
 * The store is all that is durable, and knows nothing of HTTP. This file only wires its parts. Each
 * takes the few others that it names in its `Needs`, and they tell each other of news by emitters.
 */
import type { UsageSample } from "../core/browsing.ts";
import { causeOf, LarderError } from "../core/errors.ts";
import { MiB } from "../core/limits.ts";
import { ROOT, type TreePath } from "../core/paths.ts";
import type { Policy } from "../core/policy.ts";
import type { Status } from "../core/protocol.ts";
import { Emitter, Repairs } from "./base/coordination.ts";
import { Jobs, type Runtime } from "./base/jobs.ts";
import type { Sessions } from "./catalog/accounts.ts";
import type { Browsing } from "./catalog/browsing.ts";
import { CORRUPT, CorruptionWatch } from "./catalog/integrity.ts";
import type { PageSums } from "./catalog/page_sums.ts";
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
import { Mirrors, type MirrorSettings } from "./upkeep/mirrors/mirrors.ts";
import { Monitor } from "./upkeep/monitor.ts";
import { Pruner } from "./upkeep/pruner.ts";
import { Rewarmer } from "./upkeep/rewarmer.ts";
import { Scrubber } from "./upkeep/scrubber.ts";
import type { Absences } from "./catalog/absences.ts";

/** About two seconds of replay. */
const MAX_AWAITED_AUDIT_BYTES = 4 * MiB;

export interface StoreOptions extends Omit<RecoveryOptions, "repairs" | "stopped">, MirrorSettings {
  /** Given so that they outlast the store, if that is closed and opened again. */
  repairs?: Repairs;
  /** How long a folder may go without a pass before that raises an alert. */
  silentAfter: number;
  /** With a policy, the store prunes by itself once a day. */
  keep?: Policy;
  /** Why the policy that the server was given is not followed. It raises an alert. */
  policyProblem?: LarderError;
  /** For a catalog in a file. */
  pageSums?: Pick<PageSums, "fault" | "recentFault">;
  /** Workers unless given. */
  compressor?: BlockCompressor;
}

export class Store implements AsyncDisposable {
  readonly tree: Tree;
  readonly absences: Absences;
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
  readonly mirrors: Mirrors;
  /** The catalog is corrupt, or a full disk has room for it again. Opening the store deals with both. */
  readonly mustReopen = new Emitter();
  #wasProven = false;
  #audit?: Promise<unknown>;
  readonly #corruption: CorruptionWatch;
  readonly #cleanup = new AsyncDisposableStack();

  private constructor(
    private readonly options: StoreOptions & Runtime & { compressor: BlockCompressor },
    private readonly recovered: Recovered,
  ) {
    const { coldAfter, disk, keep, log, now } = options;
    const { catalog, chunks, journal, packCopies } = recovered;
    const jobs = this.jobs = new Jobs(options);
    const flushMirrors = (): Promise<string[]> => this.mirrors.flush();
    const base = { ...options, ...recovered, jobs, flushMirrors };
    this.#corruption = new CorruptionWatch(options.db, disk, log, () => this.mustReopen.emit());

    this.tree = catalog.tree;
    this.absences = catalog.absences;
    this.browsing = catalog.browsing;
    this.search = new Search(base);
    const points = this.points = new Points(
      catalog.points,
      catalog.pointGaps,
      catalog.history,
      journal,
      flushMirrors,
    );
    const quotas = this.quotas = new Quotas(catalog, now);
    const folders = this.folders = new Folders({ ...base, quotas });
    const ingest = this.ingest = new Ingest({ ...base, folders, quotas });
    this.uploads = new Uploads({ ...base, ingest, quotas });
    this.reader = new Reader(catalog.chunks, catalog.tree, chunks);
    this.sessions = catalog.sessions;
    this.tokens = new Tokens(base);
    const events = this.events = new Events(now);
    const alerts = this.alerts = new Alerts(base);

    const compactor = this.compactor = new Compactor(base);
    const housekeeper = this.housekeeper = new Housekeeper({
      ...base,
      compactor,
      hasMirrors: packCopies.mirrors.length > 0,
      newColdWriter: () => new ColdWriter(base),
      makeRoom: () => this.mirrors.drainToColdStore(),
      onCooled: (numbers) => announceCooled(events, catalog.tree, numbers),
    });
    this.rewarmer = new Rewarmer({ ...base, onRewarmed: (path) => announceRewarmed(events, path) });
    const mirrors = this.mirrors = new Mirrors({ ...base, compactor, housekeeper });
    catalog.tree.isCold = (stamp, hasBytes) =>
      (hasBytes || catalog.labels.timeOf(stamp) + coldAfter <= now()) &&
      mirrors.hasLeftServer(stamp);
    this.scrubber = new Scrubber({
      ...base,
      compactor,
      mirrors,
      coldBytesPerDay: packCopies.coldStore?.place.scrubBytesPerDay,
    });
    const guard = new MassChangeGuard({ ...base, points, alerts });
    this.monitor = new Monitor({ ...base, alerts, guard, mirrors });
    this.pruner = new Pruner({ ...base, compactor, housekeeper, guard, mirrors }, keep);

    journal.written.listen((record) => {
      announceRecord(events, record, catalog.labels);
      this.search.fillWhenQuiet();
      if (record.type === "revoke") this.uploads.sweepSoon();
    });
    this.scrubber.passed.listen(() => alerts.closeAll("catalog"));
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
    owned?: AsyncDisposable,
    stop: AbortController = new AbortController(),
  ): Promise<Store> {
    await using opened = new AsyncDisposableStack();
    const compressor = opened.use(options.compressor ?? newCompressor());
    const { repairs = new Repairs(options.log) } = options;
    const running = { ...options, compressor, repairs, stopped: stop.signal };
    const store = new Store(running, await recoverStore(running, opened));
    await store.mirrors.claimAtStart();
    const stopping = new LarderError("unavailable", "The server is stopping.", "Try again soon.");
    store.#cleanup.use(owned);
    store.#cleanup.use(store.#corruption);
    store.#cleanup.use(opened.move());
    store.#cleanup.use(store.jobs);
    store.#cleanup.defer(() => stop.abort(stopping));
    store.#cleanup.defer(() => store.mirrors.flushAtStop());
    return store;
  }

  /** Whether it was right at the start, and nothing has shown otherwise since. */
  get isCatalogProven(): boolean {
    return this.#wasProven && !this.isCatalogCorrupt;
  }

  get isCatalogCorrupt(): boolean {
    return this.#corruption.problem !== undefined;
  }

  /** For a start that could not prove the catalog right. Waiting for a long journal would stop backups. */
  async auditIfNeeded(isCatalogProven: boolean): Promise<void> {
    const { hasFlippedBit, journal } = this.recovered;
    this.#wasProven = isCatalogProven;
    if (isCatalogProven && !hasFlippedBit) return;
    this.#audit = this.compactor.audit().then(() => this.#wasProven = true, (error) => {
      if (this.isCatalogCorrupt || this.options.stopped.aborted) return;
      this.options.log(`Could not check the catalog against the journal: ${causeOf(error)}`);
    });
    if (journal.file.size <= MAX_AWAITED_AUDIT_BYTES) await this.#audit;
    if (this.isCatalogCorrupt) throw CORRUPT;
  }

  /**
   * Throws `CORRUPT` if the catalog's file has rotted. Unless `thoroughly`, a recent check will do,
   * and so will a start whose audit has yet to end.
   */
  async requireSoundCatalog({ thoroughly = false } = {}): Promise<void> {
    const { pageSums } = this.options;
    if (thoroughly) await this.#audit;
    const fault = await (thoroughly ? pageSums?.fault() : pageSums?.recentFault());
    if (fault) throw this.recovered.catalog.foundCorrupt(fault);
    if (thoroughly && this.isCatalogCorrupt) throw CORRUPT;
  }

  /** Why it cannot take backups now, if it cannot. */
  health(): LarderError | undefined {
    return this.#corruption.problem ?? this.recovered.space.problem();
  }

  status(scope: TreePath): Omit<Status, "serverVersion"> {
    const { copies, ...places } = this.mirrors.status();
    return {
      ...statusOf(this.recovered.catalog, scope, this.recovered.space.free(), this.options.now()),
      alerts: this.alerts.open(scope),
      copies,
      ...scope === ROOT && places,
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
