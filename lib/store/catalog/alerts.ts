/** The alerts that the journal holds, and how far each folder's mass changes have been reported. */

import type { TreePath } from "../../core/paths.ts";
import type { StoredAlert } from "../formats/journal_records.ts";
import { Table } from "./sql.ts";

export class AlertTable extends Table {
  /** Oldest first. */
  all(): StoredAlert[] {
    const texts = this.db.column<string>("SELECT json(stored) FROM alerts ORDER BY rowid");
    return texts.map((text) => JSON.parse(text));
  }

  /** Those that format 1 kept in the catalog alone. */
  unrecorded(): StoredAlert[] {
    const sql = "SELECT kept FROM unrecorded_alerts WHERE json_valid(kept) ORDER BY rowid";
    return this.db.column<string>(sql).map((text) => JSON.parse(text));
  }

  clearUnrecorded(): void {
    this.tryWrite(() => this.db.run("DELETE FROM unrecorded_alerts"));
  }

  /** Changes up to this stamp belong to a mass change that has been reported. */
  reportedUntil(folder: TreePath): number {
    return this.db.value("SELECT until FROM reported_changes WHERE folder = ?", folder) ?? 0;
  }
}
