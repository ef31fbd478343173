import { randomBytes } from "node:crypto";
import { LarderError } from "../../core/errors.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { Alert } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import { Emitter } from "../base/coordination.ts";
import type { Runtime } from "../base/jobs.ts";
import type { Marks } from "../catalog/marks.ts";

/** What a cause says about itself. */
export type AlertCause = Omit<Alert, "id" | "since">;

export interface StoredAlert {
  alert: Alert;
  /** A dismissed alert is kept while its cause lasts, so that it is not raised again. */
  state: "open" | "dismissed" | "closed";
  /** Until the webhook has taken it: the tries so far, and when the next is due. */
  unsent?: { tries: number; due: number };
}

/** The alerts. Memory has the truth and the catalog a copy, so that a full disk can be reported. */
export class Alerts {
  readonly #stored = new Map<string, StoredAlert>();
  readonly changed = new Emitter<{ change: "opened" | "closed"; alert: Alert }>();
  /** Whether an alert that closes before it was sent is still owed to someone. */
  isDelivering = false;

  constructor(private readonly needs: Pick<Runtime, "now" | "log"> & { marks: Marks }) {
    for (const stored of needs.marks.alerts<StoredAlert>()) {
      this.#stored.set(stored.alert.id, stored);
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

  raise(finding: AlertCause): void {
    const now = this.needs.now();
    const alert = { id: randomBytes(4).toString("hex"), ...finding, since: isoTime(now) };
    this.#save({ alert, state: "open", unsent: { tries: 0, due: now } });
    this.needs.log(`Alert ${alert.id} (${alert.type}): ${alert.text}`);
    this.changed.emit({ change: "opened", alert });
  }

  /** Keeps the numbers in a text up to date. It is not sent again. */
  reword(id: string, text: string): void {
    const stored = this.#stored.get(id);
    if (stored && stored.alert.text !== text) {
      this.#save({ ...stored, alert: { ...stored.alert, text } });
    }
  }

  close(id: string): void {
    const stored = this.#stored.get(id);
    if (!stored) return;
    const unsent = this.isDelivering ? stored.unsent : undefined;
    this.#save({ ...stored, state: "closed", unsent });
    if (stored.state === "open") this.changed.emit({ change: "closed", alert: stored.alert });
  }

  dismiss(id: string): Alert {
    const stored = this.#stored.get(id);
    if (!stored) {
      const hint = "`larder status` lists the open ones.";
      throw new LarderError("not-found", `There is no alert ${quoted(id)}.`, hint);
    }
    const { alert, state } = stored;
    this.#save({ alert, state: state === "open" ? "dismissed" : state });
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
    this.needs.marks.saveAlerts(this.stored());
  }
}
