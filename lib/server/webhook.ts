/** Sends each alert to `--alert-url`. The URL is a secret, so no message holds any of it. */
import { LarderError } from "../core/errors.ts";
import { HOUR, SECOND } from "../core/limits.ts";
import type { Alert } from "../core/protocol.ts";
import { formatDuration } from "../core/units.ts";
import type { Alerts, Kept } from "../store/alerts/alerts.ts";
import { Alarm } from "../store/upkeep/alarm.ts";

const TIMEOUT_MS = 10 * SECOND;
/** The pause after a failure doubles from the first of these to the second. */
const RETRY_MS = { first: SECOND, longest: HOUR };
/** An alert that has closed is given up after so many tries, which take about a day. */
const MAX_TRIES_IF_CLOSED = 36;
/** Discord refuses more than 2,000. */
const MAX_CONTENT_LENGTH = 1900;

export function parseAlertUrl(text: string): string {
  const url = URL.parse(text.trim());
  if (url && /^https?:$/.test(url.protocol)) return url.href;
  throw new LarderError("usage", "That is no web address.", "Give one that starts with https://.");
}

/** Chats make no link or mention of what stands in a code block, so the text cannot leave one. */
function payloadOf(alert: Alert): object {
  const plain = `Larder: ${alert.text}`.replaceAll("```", "`\u200B`\u200B`\u200B");
  const block = (text: string): string => `\`\`\`\n${text}\n\`\`\``;
  return {
    ...alert,
    // Slack reads its <…> markup even there.
    text: block(plain.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;")),
    content: block(plain.slice(0, MAX_CONTENT_LENGTH).toWellFormed()),
    allowed_mentions: { parse: [] },
  };
}

export class Webhook implements AsyncDisposable {
  readonly #stop = new AbortController();
  readonly #cleanup = new AsyncDisposableStack();

  constructor(
    private readonly url: string,
    private readonly alerts: Alerts,
    private readonly log: (line: string) => void,
    private readonly now: () => number = Date.now,
    private readonly timeout = TIMEOUT_MS,
  ) {
    alerts.isDelivering = true;
  }

  /** From now on it sends by itself. */
  start(): void {
    const alarm = this.#cleanup.use(new Alarm(this.now, () => this.sendDue()));
    this.#cleanup.use(this.alerts.onChange(() => alarm.ringBy(this.now())));
    alarm.ringBy(this.now());
  }

  /** Gives the moment of the next try. */
  async sendDue(): Promise<number> {
    for (const kept of this.alerts.kept()) {
      if (kept.unsent && kept.unsent.due <= this.now()) await this.#try(kept, kept.unsent.tries);
    }
    return Math.min(...this.alerts.kept().map(({ unsent }) => unsent?.due ?? Infinity));
  }

  async #try({ alert, state }: Kept, tries: number): Promise<void> {
    const problem = await this.#post(alert);
    if (problem === undefined) return this.alerts.noteTry(alert.id);
    if (this.#stop.signal.aborted) return;
    const wait = Math.min(RETRY_MS.first * 2 ** tries, RETRY_MS.longest);
    const givesUp = state === "closed" && tries >= MAX_TRIES_IF_CLOSED;
    const then = givesUp ? "Giving up." : `Trying again in ${formatDuration(wait)}.`;
    this.log(`Could not send alert ${alert.id}: --alert-url ${problem}. ${then}`);
    const next = { tries: tries + 1, due: this.now() + wait };
    this.alerts.noteTry(alert.id, givesUp ? undefined : next);
  }

  /** Gives what went wrong, in its own words: the runtime's errors quote the URL. */
  async #post(alert: Alert): Promise<string | undefined> {
    const late = new AbortController();
    const timer = setTimeout(() => late.abort(), this.timeout);
    try {
      const { ok, status, body } = await fetch(this.url, {
        method: "POST",
        headers: { "Content-Type": "application/json" },
        body: JSON.stringify(payloadOf(alert)),
        redirect: "manual",
        signal: AbortSignal.any([late.signal, this.#stop.signal]),
      });
      await body?.cancel().catch(() => {});
      return ok ? undefined : `answered ${status}`;
    } catch {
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
