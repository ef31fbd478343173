import { HOUR, MINUTE } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import type { BucketHealth } from "../backends/bucket.ts";
import type { Job, Jobs } from "../base/jobs.ts";
import type { Space } from "../base/space.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { Alerts } from "../services/alerts.ts";
import { CONDITIONS } from "./alert_conditions.ts";
import type { Guard } from "./guard.ts";

/** Nothing tells of a disk that another program fills. */
const IDLE_LOOK_MS = MINUTE;
/** The pause between looks: at least `ms`, and `factor` times what the last one took. */
const REST = { ms: 250, factor: 5 };
/** A cause that returns within this must then stay away as long, before its alert closes again. */
const CALM_MS = HOUR;
/** So many reports fit in the time after which a folder is silent. */
const REPORTS_PER_SILENCE = 4;

interface Needs {
  catalog: Catalog;
  space: Space;
  bucketHealth?: BucketHealth;
  alerts: Alerts;
  guard: Pick<Guard, "check">;
  jobs: Jobs;
  silentAfter: number;
  now(): number;
}

/** Opens and closes alerts as their causes come and go. */
export class Monitor {
  readonly #startedAt: number;
  /** By type and path: when an alert last closed, and when a cause that returned was last seen. */
  readonly #closedAt = new Map<string, number>();
  readonly #seenAgainAt = new Map<string, number>();
  readonly #job: Job;
  #restsUntil = 0;

  constructor(private readonly needs: Needs) {
    this.#startedAt = needs.now();
    this.#job = needs.jobs.add({
      name: "Looking for causes of alerts",
      firstRun: () => needs.now() + REST.ms,
      run: () => this.#checkAndRest(),
      retryMs: IDLE_LOOK_MS,
    });
    needs.bucketHealth?.changed.listen(() => this.wake());
  }

  /** How often a watching client must make a pass. */
  get reportEvery(): number {
    return Math.ceil(this.needs.silentAfter / REPORTS_PER_SILENCE);
  }

  wake(): void {
    this.#job.runBy(Math.max(this.#restsUntil, this.needs.now() + REST.ms));
  }

  /** Gives the moment of the next look. The conditions come first: the guard may have to write. */
  async check(): Promise<number> {
    return Math.min(this.#checkConditions(), await this.needs.guard.check());
  }

  #checkConditions(): number {
    const { alerts, bucketHealth, catalog, silentAfter, space } = this.needs;
    const now = this.needs.now();
    let next = now + IDLE_LOOK_MS;
    for (const [type, condition] of CONDITIONS) {
      const raised = new Map(
        alerts.stored().filter(({ alert, state }) => alert.type === type && state !== "closed")
          .map(({ alert }) => [alert.path, alert.id]),
      );
      const findings = condition({
        ...{ catalog, space, now, silentAfter, startedAt: this.#startedAt },
        bucketProblem: bucketHealth?.problem,
        isRaised: (path) => raised.has(path),
        lookAgainAt: (moment) => next = Math.min(next, moment),
      });
      const keyOf = (path?: TreePath): string => `${type} ${path ?? ""}`;
      const isRecent = (times: Map<string, number>, key: string): boolean =>
        now - (times.get(key) ?? -Infinity) < CALM_MS;
      for (const finding of findings) {
        const [id, key] = [raised.get(finding.path), keyOf(finding.path)];
        raised.delete(finding.path);
        if (id) alerts.reword(id, finding.text);
        else alerts.raise({ type, ...finding });
        const hasReturned = isRecent(id ? this.#seenAgainAt : this.#closedAt, key);
        if (hasReturned) this.#seenAgainAt.set(key, now);
      }
      for (const [path, id] of raised) {
        if (isRecent(this.#seenAgainAt, keyOf(path))) continue;
        alerts.close(id);
        this.#closedAt.set(keyOf(path), now);
      }
    }
    return next;
  }

  async #checkAndRest(): Promise<number> {
    const began = performance.now();
    let rest = IDLE_LOOK_MS;
    try {
      const next = await this.check();
      rest = Math.min(REST.factor * (performance.now() - began), rest);
      return Math.max(next, this.needs.now() + rest);
    } finally {
      this.#restsUntil = this.needs.now() + rest;
    }
  }
}
