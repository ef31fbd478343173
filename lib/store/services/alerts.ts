import { randomBytes } from "node:crypto";
import { LarderError } from "../../core/errors.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { Alert } from "../../core/protocol.ts";
import type { TaskQueue } from "../../core/scheduling.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/times.ts";
import { Emitter } from "../base/coordination.ts";
import type { Jobs, Runtime } from "../base/jobs.ts";
import type { Catalog } from "../catalog/catalog.ts";
import type { StoredAlert } from "../formats/journal_records.ts";
import type { JournalWriter } from "../journal/writer.ts";

/** What a cause says about itself. */
export type AlertCause = Omit<Alert, "id" | "since">;

interface Needs extends Pick<Runtime, "now" | "log"> {
  catalog: Pick<Catalog, "alerts">;
  journal: Pick<JournalWriter, "write">;
  jobs: Pick<Jobs, "queue">;
}

/** The alerts. A change counts at once and goes to the journal later, so a full disk can be reported. */
export class Alerts {
  readonly #stored = new Map<string, StoredAlert>();
  /** Changes that the journal lacks. */
  readonly #unwritten = new Map<string, StoredAlert>();
  readonly #writes: TaskQueue;
  readonly changed = new Emitter<{ change: "opened" | "closed"; alert: Alert }>();
  /** Whether an alert that closes before it was sent is still owed to someone. */
  isDelivering = false;

  constructor(private readonly needs: Needs) {
    const { catalog: { alerts }, jobs } = needs;
    this.#writes = jobs.queue();
    for (const stored of alerts.all()) this.#stored.set(stored.alert.id, stored);
    for (const stored of alerts.unrecorded()) {
      if (this.#stored.has(stored.alert.id)) continue;
      this.#stored.set(stored.alert.id, stored);
      this.#unwritten.set(stored.alert.id, stored);
    }
  }

  /** Oldest first. Those about the whole server are only for the whole tree. */
  open(scope: TreePath): Alert[] {
    return this.stored().filter(({ state }) => state === "open").map(({ alert }) => alert)
      .filter(({ path = ROOT }) => isWithin(path, scope));
  }

  stored(): StoredAlert[] {
    return [...this.#stored.values()];
  }

  raise(finding: AlertCause, loss?: StoredAlert["loss"]): void {
    const now = this.needs.now();
    const alert = { id: randomBytes(4).toString("hex"), ...finding, since: isoTime(now) };
    this.#save({ alert, state: "open", unsent: { tries: 0, due: now }, loss });
    this.needs.log(`Alert ${alert.id} (${alert.type}): ${alert.text}`);
    this.changed.emit({ change: "opened", alert });
  }

  /** Keeps the numbers in it up to date. That is neither sent nor written, as it is soon done again. */
  reword(id: string, wording: Partial<AlertCause>): void {
    const stored = this.#stored.get(id);
    if (stored) this.#stored.set(id, { ...stored, alert: { ...stored.alert, ...wording } });
  }

  close(id: string): void {
    const stored = this.#stored.get(id);
    if (!stored) return;
    const unsent = this.isDelivering ? stored.unsent : undefined;
    this.#save({ ...stored, state: "closed", unsent });
    if (stored.state === "open") this.changed.emit({ change: "closed", alert: stored.alert });
  }

  closeAll(type: Alert["type"]): void {
    for (const { alert, state } of this.stored()) {
      if (alert.type === type && state !== "closed") this.close(alert.id);
    }
  }

  dismiss(id: string): Alert {
    const stored = this.#stored.get(id);
    if (!stored) {
      const hint = "`larder status` lists the open ones.";
      throw new LarderError("not-found", `There is no alert ${quoted(id)}.`, hint);
    }
    const { alert, state } = stored;
    this.#save({ ...stored, state: state === "open" ? "dismissed" : state, unsent: undefined });
    if (state === "open") this.changed.emit({ change: "closed", alert });
    return alert;
  }

  /** Records a try at sending. Without a next one, the sending is over. */
  recordAttempt(id: string, next?: StoredAlert["unsent"]): void {
    const stored = this.#stored.get(id);
    if (stored?.unsent) this.#save({ ...stored, unsent: next });
  }

  #save(stored: StoredAlert): void {
    const { id } = stored.alert;
    if (stored.state === "closed" && !stored.unsent) this.#stored.delete(id);
    else this.#stored.set(id, stored);
    this.#unwritten.set(id, stored);
    this.flush();
  }

  /** Writes what the journal lacks. It never rejects: what fails is left for the next call. */
  flush(): Promise<void> {
    const { catalog, journal } = this.needs;
    return this.#writes.run(async () => {
      for (const [id, stored] of this.#unwritten) {
        await journal.write({ type: "alert", ...stored });
        if (this.#unwritten.get(id) === stored) this.#unwritten.delete(id);
      }
      if (catalog.alerts.unrecorded().length > 0) catalog.alerts.clearUnrecorded();
    }).catch(() => {});
  }
}
