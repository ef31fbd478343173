/** Sends each alert to `--alert-url`. The URL is a secret, so no message holds any of it. */
import { randomBytes } from "node:crypto";
import { LarderError } from "../core/errors.ts";
import { HOUR, MINUTE, SECOND } from "../core/limits.ts";
import { isoTime, withLocalTimes } from "../core/times.ts";
import { formatDuration } from "../core/units.ts";
import type { Jobs } from "../store/base/jobs.ts";
import type { StoredAlert } from "../store/formats/journal_records.ts";
import type { Alerts } from "../store/services/alerts.ts";
import { certificateFault, fetchOutside, TRUST_HINT } from "../system/network.ts";
import { ALERT_FORMATS, type AlertFormat, type Notification } from "./alert_formats.ts";

const TIMEOUT_MS = 10 * SECOND;
/** The pause after a failure doubles from the first of these to the second. */
const RETRY_MS = { first: SECOND, longest: HOUR };
/** An alert that has closed is given up after so many tries, which take about a day. */
const MAX_TRIES_IF_CLOSED = 36;

export function parseAlertUrl(text: string): string {
  const url = URL.parse(text.trim());
  if (url && /^https?:$/.test(url.protocol)) return url.href;
  throw new LarderError("usage", "That is no web address.", "Give one that starts with https://.");
}

export interface WebhookTarget {
  url: string;
  format: AlertFormat;
}

export class Webhook implements AsyncDisposable {
  readonly #stop = new AbortController();
  readonly #cleanup = new AsyncDisposableStack();

  constructor(
    private readonly target: WebhookTarget,
    private readonly alerts: Alerts,
    private readonly log: (line: string) => void,
    private readonly now: () => number = Date.now,
    private readonly timeout = TIMEOUT_MS,
  ) {
    alerts.isDelivering = true;
  }

  /** From now on it sends by itself. */
  start(jobs: Jobs): void {
    const { now } = this;
    const job = jobs.add({
      name: "Sending alerts",
      firstRun: now,
      run: () => this.sendDue(),
      retryMs: MINUTE,
    });
    this.#cleanup.use(job);
    this.#cleanup.use(this.alerts.changed.listen(() => job.runBy(now())));
  }

  /** Gives the moment of the next try. */
  async sendDue(): Promise<number> {
    for (const stored of this.alerts.stored()) {
      if (!stored.unsent) continue;
      // Only a clock that was ahead gives a longer wait.
      const wait = stored.unsent.due - this.now();
      if (wait <= 0 || wait > RETRY_MS.longest) await this.#try(stored, stored.unsent.tries);
    }
    return Math.min(...this.alerts.stored().map(({ unsent }) => unsent?.due ?? Infinity));
  }

  /** Sends one message that is no alert, at once and only once. */
  async sendTest(): Promise<void> {
    const problem = await this.#post({
      id: randomBytes(4).toString("hex"),
      type: "test",
      text: "This is a test. Alerts about your backups will arrive here.",
      since: isoTime(this.now()),
    });
    if (problem === undefined) return;
    throw new LarderError(
      "webhook-failed",
      `The test alert did not arrive: the server's --alert-url ${problem}.`,
      problem.includes("certificate")
        ? TRUST_HINT
        : `Check that address, and that --alert-format ${this.target.format} is what it wants.`,
    );
  }

  async #try({ alert, state }: StoredAlert, tries: number): Promise<void> {
    const problem = await this.#post(alert);
    if (problem === undefined) return this.alerts.recordAttempt(alert.id);
    if (this.#stop.signal.aborted) return;
    const wait = Math.min(RETRY_MS.first * 2 ** tries, RETRY_MS.longest);
    const givesUp = state === "closed" && tries >= MAX_TRIES_IF_CLOSED;
    const then = givesUp ? "Giving up." : `Trying again in ${formatDuration(wait)}.`;
    this.log(`Could not send alert ${alert.id}: --alert-url ${problem}. ${then}`);
    const next = { tries: tries + 1, due: this.now() + wait };
    this.alerts.recordAttempt(alert.id, givesUp ? undefined : next);
  }

  /** Gives what went wrong, in its own words: the runtime's errors quote the URL. */
  async #post(alert: Notification): Promise<string | undefined> {
    const late = new AbortController();
    const timer = setTimeout(() => late.abort(), this.timeout);
    try {
      const { ok, status, body } = await fetchOutside(this.target.url, {
        method: "POST",
        ...ALERT_FORMATS[this.target.format]({ ...alert, text: withLocalTimes(alert.text) }),
        signal: AbortSignal.any([late.signal, this.#stop.signal]),
      });
      await body?.cancel().catch(() => {});
      return ok ? undefined : `answered ${status}`;
    } catch (error) {
      if (error instanceof LarderError) return `cannot be used. ${error.message.slice(0, -1)}`;
      const fault = certificateFault(error);
      if (fault) return `has a certificate that ${fault}`;
      return late.signal.aborted ? "did not answer in time" : "could not be reached";
    } finally {
      clearTimeout(timer);
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    return this.#cleanup.disposeAsync();
  }
}
