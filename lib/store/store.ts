import type { UsageSample } from "../core/browsing.ts";
import { LarderError } from "../core/errors.ts";
import { ROOT, type TreePath } from "../core/paths.ts";
import type { Status } from "../core/protocol.ts";
import { Browsing } from "./catalog/browsing.ts";
import { CorruptionWatch } from "./catalog/integrity.ts";
import type { Tree } from "./catalog/tree.ts";
import { usageUntil } from "./catalog/usage.ts";
import { Compactor } from "./journal/compactor.ts";
import { recoverParts, type StoreOptions, type StoreParts } from "./recovery/start.ts";
import { Alerts } from "./services/alerts.ts";
import { announceAlert } from "./services/announcer.ts";
import type { Events } from "./services/events.ts";
import { Folders } from "./services/folders.ts";
import { Ingest } from "./services/ingest.ts";
import { Points } from "./services/points.ts";
import type { Quotas } from "./services/quotas.ts";
import { Reader } from "./services/reader.ts";
import { Search } from "./services/search.ts";
import { Sessions } from "./services/sessions.ts";
import { statusOf } from "./services/status.ts";
import { Tokens } from "./services/tokens.ts";
import { Uploads } from "./services/uploads.ts";
import { Guard } from "./upkeep/guard.ts";
import { Housekeeper } from "./upkeep/housekeeper.ts";
import { Monitor } from "./upkeep/monitor.ts";
import { OffSiteCopy } from "./upkeep/off_site_copy.ts";
import { Pruner } from "./upkeep/pruner.ts";
import { Rewarmer } from "./upkeep/rewarmer.ts";
import { Scrubber } from "./upkeep/scrubber.ts";

/** All that is durable. It knows nothing of HTTP. */
export class Store implements AsyncDisposable {
  readonly tree: Tree;
  readonly search: Search;
  readonly events: Events;
  readonly browsing: Browsing;
  readonly folders: Folders;
  readonly ingest: Ingest;
  readonly uploads: Uploads;
  readonly reader: Reader;
  readonly sessions: Sessions;
  readonly tokens: Tokens;
  readonly quotas: Quotas;
  readonly housekeeper: Housekeeper;
  readonly rewarmer: Rewarmer;
  readonly scrubber: Scrubber;
  readonly journal: Compactor;
  readonly points: Points;
  readonly alerts: Alerts;
  readonly monitor: Monitor;
  readonly pruner: Pruner;
  /** Present when the cold tier is in a bucket. */
  readonly copier?: OffSiteCopy;
  readonly #corruption: CorruptionWatch;
  readonly #cleanup = new AsyncDisposableStack();

  private constructor(private readonly parts: StoreParts) {
    this.tree = parts.tree;
    this.events = parts.events;
    this.search = new Search(parts);
    this.browsing = new Browsing(parts.db, parts.tree);
    this.folders = new Folders(parts);
    this.ingest = new Ingest(parts, this.folders);
    this.uploads = new Uploads(parts, this.ingest);
    this.sessions = new Sessions(parts.db, parts.now);
    this.tokens = new Tokens(parts, this.uploads);
    this.quotas = parts.quotas;
    this.housekeeper = new Housekeeper(parts);
    this.rewarmer = new Rewarmer(parts);
    this.journal = new Compactor(parts);
    this.#corruption = new CorruptionWatch(parts.db, parts.disk, parts.log);
    this.scrubber = new Scrubber(parts, this.journal);
    this.points = new Points(parts);
    this.alerts = new Alerts(parts);
    const guard = new Guard(parts, this.folders, this.points, this.alerts);
    this.monitor = new Monitor(parts, this.alerts, guard);
    this.pruner = new Pruner(parts, this.housekeeper, this.journal, guard);
    this.alerts.onChange((alert, change) => announceAlert(this.events, alert, change));
    if (parts.offSite) parts.offSite.onProblem = () => this.monitor.wake();
    this.copier = parts.offSite && new OffSiteCopy(parts, parts.offSite);
    this.reader = new Reader(parts, this.rewarmer);
  }

  /**
   * Recovers from whatever ended the last run. When the store closes, it aborts `stop` first and
   * closes `owned` last.
   */
  static async open(
    surroundings: StoreOptions,
    owned?: Disposable,
    stop: AbortController = new AbortController(),
  ): Promise<Store> {
    await using opened = new AsyncDisposableStack();
    const store = new Store(await recoverParts(surroundings, stop.signal, opened));
    store.#cleanup.use(owned);
    store.#cleanup.use(store.#corruption);
    store.#cleanup.use(opened.move());
    store.#cleanup.defer(() => store.journal.idle());
    store.#cleanup.use(store.housekeeper);
    store.#cleanup.use(store.search);
    store.#cleanup.use(store.scrubber);
    store.#cleanup.use(store.uploads);
    store.#cleanup.use(store.pruner);
    store.#cleanup.use(store.monitor);
    store.#cleanup.use(store.copier);
    store.#cleanup.defer(() => store.rewarmer.idle());
    store.#cleanup.defer(() =>
      stop.abort(new LarderError("unavailable", "The server is stopping.", "Try again soon."))
    );
    store.#cleanup.defer(() => store.copier?.copyLastRecords());
    return store;
  }

  /** From now on it cools and scrubs by itself. Until then only when it is told to. */
  startUpkeep(): void {
    this.housekeeper.start();
    this.search.start();
    this.scrubber.start();
    this.uploads.start();
    this.copier?.start();
  }

  /** Why it cannot take backups now, if it cannot. */
  health(): LarderError | undefined {
    return this.#corruption.problem ?? this.parts.space.problem();
  }

  status(scope: TreePath): Omit<Status, "serverVersion"> {
    const offSite = scope === ROOT ? this.copier?.status() : undefined;
    return {
      ...statusOf(this.parts, this.folders, scope),
      alerts: this.alerts.open(scope),
      offSite,
    };
  }

  /** What each tier has held over time. */
  usage(): UsageSample[] {
    return usageUntil(this.parts.db, this.parts.now());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#cleanup.disposeAsync();
  }
}
