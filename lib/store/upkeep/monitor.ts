import { causeOf } from "../../core/errors.ts";
import { DAY, HOUR, MINUTE } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import { Alarm } from "../base/jobs.ts";
import type { StoreParts } from "../recovery/start.ts";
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

/** Opens and closes alerts as their causes come and go. */
export class Monitor implements AsyncDisposable {
  silentAfter = 3 * DAY;
  readonly #startedAt: number;
  /** By type and path: when an alert last closed, and when a cause that returned was last seen. */
  readonly #closedAt = new Map<string, number>();
  readonly #seenAgainAt = new Map<string, number>();
  #alarm?: Alarm;
  #restsUntil = 0;

  constructor(
    private readonly parts: StoreParts,
    private readonly alerts: Alerts,
    private readonly guard: Guard,
  ) {
    this.#startedAt = parts.now();
  }

  /** How often a watching client must make a pass. */
  get reportEvery(): number {
    return Math.ceil(this.silentAfter / REPORTS_PER_SILENCE);
  }

  /** From now on it looks by itself. */
  start(silentAfter: number): void {
    this.silentAfter = silentAfter;
    this.#alarm = new Alarm(this.parts.now, () => this.#scheduled());
    this.parts.ledger.onChange = () => this.wake();
    this.wake();
  }

  wake(): void {
    this.#alarm?.ringBy(Math.max(this.#restsUntil, this.parts.now() + REST.ms));
  }

  /** Gives the moment of the next look. The conditions come first: the guard may have to write. */
  async check(): Promise<number> {
    return Math.min(this.checkConditions(), await this.guard.check());
  }

  checkConditions(): number {
    const { parts, alerts, silentAfter } = this;
    const now = parts.now();
    let next = now + IDLE_LOOK_MS;
    for (const [type, condition] of CONDITIONS) {
      const raised = new Map(
        alerts.kept().filter(({ alert, state }) => alert.type === type && state !== "closed")
          .map(({ alert }) => [alert.path, alert.id]),
      );
      const findings = condition({
        ...{ parts, silentAfter, startedAt: this.#startedAt },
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

  async #scheduled(): Promise<number> {
    const { log, now, stopped } = this.parts;
    const began = performance.now();
    try {
      const next = await this.check();
      const rest = Math.min(REST.factor * (performance.now() - began), IDLE_LOOK_MS);
      this.#restsUntil = now() + rest;
      return Math.max(next, this.#restsUntil);
    } catch (error) {
      if (!stopped.aborted) log(`Looking for causes of alerts failed: ${causeOf(error)}`);
      return this.#restsUntil = now() + IDLE_LOOK_MS;
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#alarm?.[Symbol.asyncDispose]();
  }
}
