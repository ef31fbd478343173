/**
 * The store and the routes on it. When the store asks to be opened again, to rebuild its catalog,
 * both are made anew while the socket stays open. Requests get 503 meanwhile, which clients wait out.
 */

import { causeOf, LarderError } from "../core/errors.ts";
import { HOUR, MINUTE, SECOND } from "../core/limits.ts";
import { parsePolicy, policyProblem } from "../core/policy.ts";
import { pause } from "../core/scheduling.ts";
import { Repairs } from "../store/base/coordination.ts";
import { openStore } from "../store/open.ts";
import type { Store } from "../store/store.ts";
import { createApp } from "./app.ts";
import { loadAdminToken } from "./auth/admin_token.ts";
import { Gate } from "./auth/gate.ts";
import { rawPath } from "./http/request.ts";
import { placesOf } from "./mirrors/places.ts";
import type { Answer } from "./route.ts";
import { allRoutes } from "./routes/all.ts";
import type { Settings } from "./settings.ts";
import { Webhook } from "./webhook.ts";

/** Requests under way get this long to end before the store closes. */
const DRAIN_MS = 5 * SECOND;
const RETRY_MS = MINUTE;
/** A catalog that keeps going wrong has a cause that rebuilding does not mend. */
const MAX_REOPENINGS = { count: 5, withinMs: HOUR };

const REOPENING = new LarderError(
  "unavailable",
  "The server is rebuilding its catalog from the journal and the packs.",
  "Try again in a moment. Nothing is lost.",
);

interface Running extends AsyncDisposable {
  store: Store;
  gate: Gate;
  adminToken: string;
  answer: Answer;
}

export class Application implements AsyncDisposable {
  /** Nothing while it is being opened again. */
  #running?: Running;
  #reopening?: Promise<void>;
  #reopenedAt: number[] = [];
  readonly #requests = new Set<Promise<Response>>();
  readonly #stop = new AbortController();
  readonly #repairs: Repairs;

  constructor(
    private readonly settings: Settings,
    private readonly isCertified: (name: string) => boolean,
    private readonly log: (line: string) => void,
  ) {
    this.#repairs = new Repairs(log);
  }

  async open(): Promise<Running> {
    const { settings, log, isCertified } = this;
    const { data, coldAfter, silentAfter, mirrorGrace, mirrorAway, noAuth, alertUrl, alertFormat } =
      settings;
    await using opened = new AsyncDisposableStack();
    const connect = await placesOf(settings);
    const problem = settings.keep === undefined ? undefined : policyProblem(settings.keep);
    const keep = settings.keep === undefined || problem ? undefined : parsePolicy(settings.keep);
    const options = {
      coldAfter,
      silentAfter,
      keep,
      policyProblem: problem,
      connect,
      mirrorGrace,
      mirrorAway,
      log,
      repairs: this.#repairs,
    };
    const store = opened.use(await openStore({ directory: data, ...options }));
    const adminToken = await loadAdminToken(data, settings.adminToken);
    const gate = new Gate({ adminToken, noAuth, sessions: store.sessions, tokens: store.tokens });
    const webhook = alertUrl === undefined
      ? undefined
      : new Webhook({ url: alertUrl, format: alertFormat }, store.alerts, log);
    const routes = allRoutes(store, gate, settings, webhook);
    const answer = createApp(routes, gate, log, { ...settings, isCertified });
    opened.use(webhook)?.start(store.jobs);
    opened.use(store.mustReopen.listen(() => this.#reopenSoon()));
    const closing = opened.move();
    const close = (): Promise<void> => closing.disposeAsync();
    return this.#running = { store, gate, adminToken, answer, [Symbol.asyncDispose]: close };
  }

  readonly answer: Answer = async (request, peer) => {
    const running = this.#running;
    if (!running) return whileReopening();
    const answering = running.answer(request, peer);
    this.#requests.add(answering);
    const response = await answering.finally(() => this.#requests.delete(answering));
    if (this.#running === running) return response;
    // What was read may come from the wrong catalog, but a change that went through stands.
    const isRead = request.method === "GET" || /\/(read|verify)$/.test(rawPath(request));
    if (response.ok && !isRead) return response;
    await response.body?.cancel();
    return whileReopening();
  };

  #reopenSoon(): void {
    const now = performance.now();
    this.#reopenedAt = this.#reopenedAt.filter((time) => now - time < MAX_REOPENINGS.withinMs);
    const running = this.#running;
    if (!running || this.#stop.signal.aborted || this.#reopenedAt.length >= MAX_REOPENINGS.count) {
      return;
    }
    this.#reopenedAt.push(now);
    this.#running = undefined;
    this.#reopening = this.#reopen(running);
  }

  async #reopen(old: Running): Promise<void> {
    const drained = new AbortController();
    old.store.events.ending.abort();
    await Promise.race([Promise.allSettled(this.#requests), pause(DRAIN_MS, drained.signal)]);
    drained.abort();
    while (true) {
      try {
        await old[Symbol.asyncDispose]();
        if (!this.#stop.signal.aborted) await this.open();
        return;
      } catch (error) {
        const hint = error instanceof LarderError ? ` ${error.hint}` : "";
        this.log(`Could not open the store again: ${causeOf(error)}${hint}`);
        await pause(RETRY_MS, this.#stop.signal);
      }
    }
  }

  /** Call it before the listener waits for open answers: an event stream never ends by itself. */
  endStreams(): void {
    this.#stop.abort();
    this.#running?.store.events.ending.abort();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.endStreams();
    await this.#reopening;
    await this.#running?.[Symbol.asyncDispose]();
  }
}

function whileReopening(): Response {
  return Response.json(REOPENING, { status: 503, headers: { "Retry-After": "1" } });
}
