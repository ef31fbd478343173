import { randomBytes } from "node:crypto";
import { LarderError } from "../../core/errors.ts";
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";
import type { Alert } from "../../core/protocol.ts";
import { quoted } from "../../core/text.ts";
import { isoTime } from "../../core/units.ts";
import type { StoreParts } from "../recovery/start.ts";

/** What a cause says about itself. */
export type AlertCause = Omit<Alert, "id" | "since">;

export type AlertListener = (alert: Alert, change: "opened" | "closed") => void;

export interface StoredAlert {
  alert: Alert;
  /** A dismissed alert is kept while its cause lasts, so that it is not raised again. */
  state: "open" | "dismissed" | "closed";
  /** Until the webhook has taken it: the tries so far, and when the next is due. */
  unsent?: { tries: number; due: number };
}

/** The alerts. Memory has the truth and the catalog a copy, so that a full disk can be reported. */
export class Alerts {
  readonly #kept = new Map<string, StoredAlert>();
  readonly #listeners = new Set<AlertListener>();
  /** Whether an alert that closes before it was sent is still owed to someone. */
  isDelivering = false;

  constructor(private readonly parts: Pick<StoreParts, "db" | "note" | "now" | "log">) {
    for (const text of parts.db.column<string>("SELECT kept FROM alerts ORDER BY rowid")) {
      const kept: StoredAlert = JSON.parse(text);
      this.#kept.set(kept.alert.id, kept);
    }
  }

  /** Oldest first. Those about the whole server are only for the whole tree. */
  open(scope: TreePath): Alert[] {
    return this.kept().filter(({ state }) => state === "open").map(({ alert }) => alert)
      .filter(({ path = ROOT }) => isWithin(path, scope));
  }

  onChange(listener: AlertListener): Disposable {
    this.#listeners.add(listener);
    return { [Symbol.dispose]: () => void this.#listeners.delete(listener) };
  }

  kept(): StoredAlert[] {
    return [...this.#kept.values()];
  }

  raise(finding: AlertCause): void {
    const now = this.parts.now();
    const alert = { id: randomBytes(4).toString("hex"), ...finding, since: isoTime(now) };
    this.#save({ alert, state: "open", unsent: { tries: 0, due: now } });
    this.parts.log(`Alert ${alert.id} (${alert.type}): ${alert.text}`);
    this.#tell(alert, "opened");
  }

  /** Keeps the numbers in a text up to date. It is not sent again. */
  reword(id: string, text: string): void {
    const kept = this.#kept.get(id);
    if (kept && kept.alert.text !== text) this.#save({ ...kept, alert: { ...kept.alert, text } });
  }

  close(id: string): void {
    const kept = this.#kept.get(id);
    if (!kept) return;
    this.#save({ ...kept, state: "closed", unsent: this.isDelivering ? kept.unsent : undefined });
    if (kept.state === "open") this.#tell(kept.alert, "closed");
  }

  dismiss(id: string): Alert {
    const kept = this.#kept.get(id);
    if (!kept) {
      const hint = "`larder status` lists the open ones.";
      throw new LarderError("not-found", `There is no alert ${quoted(id)}.`, hint);
    }
    this.#save({ alert: kept.alert, state: kept.state === "open" ? "dismissed" : kept.state });
    if (kept.state === "open") this.#tell(kept.alert, "closed");
    return kept.alert;
  }

  /** Records a try at sending. Without a next one, the sending is over. */
  recordAttempt(id: string, next?: StoredAlert["unsent"]): void {
    const kept = this.#kept.get(id);
    if (kept?.unsent) this.#save({ ...kept, unsent: next });
  }

  #save(kept: StoredAlert): void {
    const { db, note } = this.parts;
    const { id } = kept.alert;
    if (kept.state === "closed" && !kept.unsent) this.#kept.delete(id);
    else this.#kept.set(id, kept);
    // All of them, which also makes up for a write that a full disk refused.
    note(() => {
      db.run("DELETE FROM alerts");
      const all = JSON.stringify(this.kept());
      db.run("INSERT INTO alerts SELECT value FROM json_each(?)", all);
    });
  }

  #tell(alert: Alert, change: "opened" | "closed"): void {
    for (const listener of this.#listeners) listener(alert, change);
  }
}
