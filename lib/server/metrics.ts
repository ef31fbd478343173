/** The store's state and the server's requests, in Prometheus's terms. */
import { Counter, Gauge, Histogram, Registry } from "prom-client";
import { SECOND } from "../core/limits.ts";
import { ROOT, type TreePath } from "../core/paths.ts";
import type { Alert, FolderStatus } from "../core/protocol.ts";
import type { Store } from "../store/store.ts";
import type { Answered } from "./route.ts";

/** From a listing to a large upload, in seconds. */
const BUCKETS = [0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 300];
/** A caller can make up any other, and each would be a series for ever. */
const METHODS = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

/** A series that appears only with its first alert is hard to write rules for. */
const NO_ALERTS: Record<Alert["type"], number> = {
  "mass-change": 0,
  "silent": 0,
  "damage": 0,
  "disk-low": 0,
  "left-out": 0,
  "command-failed": 0,
  "cold-store": 0,
  "catalog": 0,
  "policy": 0,
  "mirror": 0,
};

type Sample = [labels: Record<string, string>, value: number];

export class Metrics {
  readonly #requests = new Counter({
    name: "larder_http_requests_total",
    help: "Requests answered since the server started.",
    labelNames: ["method", "route", "code"],
    registers: [],
  });
  readonly #durations = new Histogram({
    name: "larder_http_request_duration_seconds",
    help: "Time until the answer's headers were ready.",
    labelNames: ["method", "route"],
    buckets: BUCKETS,
    registers: [],
  });

  constructor(private readonly store: Store) {}

  count({ method, route = "other", status, ms }: Answered): void {
    const labels = { method: METHODS.includes(method) ? method : "other", route };
    this.#requests.inc({ ...labels, code: status });
    this.#durations.observe(labels, ms / SECOND);
  }

  /** What is about the whole server is only for those who reach the whole tree. */
  async within(scope: TreePath): Promise<{ text: string; type: string }> {
    const registry = new Registry();
    addGauges(registry, this.store, scope);
    if (scope === ROOT) {
      registry.registerMetric(this.#requests);
      registry.registerMetric(this.#durations);
    }
    return { text: await registry.metrics(), type: registry.contentType };
  }
}

function addGauges(registry: Registry, store: Store, scope: TreePath): void {
  const { folders, storage, ...status } = store.status(scope);

  function gauge(name: string, help: string, value: number | Sample[]): void {
    const samples: Sample[] = typeof value === "number" ? [[{}, value]] : value;
    if (samples.length === 0) return;
    const labelNames = Object.keys(samples[0][0]);
    const metric = new Gauge({ name: `larder_${name}`, help, labelNames, registers: [registry] });
    for (const [labels, each] of samples) metric.set(labels, each);
  }
  function perFolder(name: string, help: string, of: (folder: FolderStatus) => number): void {
    gauge(`folder_${name}`, help, folders.map((each) => [{ folder: each.path }, of(each)]));
  }

  perFolder(
    "last_pass_timestamp_seconds",
    "When the last pass ran to its end, or 0 if none has.",
    ({ lastPass }) => unixTime(lastPass),
  );
  perFolder("left_out_files", "Files that the last pass left out.", (each) => each.leftOutCount);
  perFolder("files", "Current files in the folder.", (each) => each.files);
  perFolder("size_bytes", "Size of the folder's current files.", (each) => each.bytes);
  gauge("files", "Current files.", status.files);
  gauge("original_bytes", "Size of all versions as they were sent.", status.originalBytes);
  gauge("damaged_versions", "Versions that cannot be read whole.", status.damagedVersions);
  gauge(
    "last_scrub_timestamp_seconds",
    "When the last scrub ended, or 0 if none has.",
    unixTime(status.lastScrub),
  );
  const open = { ...NO_ALERTS };
  for (const { type } of status.alerts) open[type]++;
  gauge(
    "open_alerts",
    "Alerts that are open.",
    Object.entries(open).map(([type, count]) => [{ type }, count]),
  );
  gauge(
    "copies",
    "The server's own copy, and each mirror that is whole up to some moment.",
    status.copies ?? 1,
  );
  const places = [...status.offSite ? [status.offSite] : [], ...status.mirrors ?? []];
  gauge(
    "mirror_whole_until_timestamp_seconds",
    "The moment up to which a mirror or the cold store has everything, or 0.",
    places.map(({ url, wholeUntil = null }) => [{ mirror: url }, unixTime(wholeUntil)]),
  );
  gauge(
    "mirror_up",
    "1 if it can be used.",
    places.map(({ url, problem }) => [{ mirror: url }, problem ? 0 : 1]),
  );
  if (!storage) return;
  gauge("stored_bytes", "Size of the packs in each tier.", [
    [{ tier: "hot" }, storage.hotBytes],
    [{ tier: "cold" }, storage.coldBytes],
  ]);
  gauge("disk_free_bytes", "Free space on the data directory's disk.", storage.freeBytes);
}

function unixTime(time: string | null): number {
  return time === null ? 0 : Date.parse(time) / SECOND;
}
