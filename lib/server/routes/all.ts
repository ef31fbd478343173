import type { Store } from "../../store/store.ts";
import type { Gate } from "../auth/gate.ts";
import type { Route } from "../route.ts";
import { backupRoutes } from "./api_backup.ts";
import { withProgress } from "./api_progress.ts";
import { readingRoutes } from "./api_reading.ts";
import { verifyRoutes } from "./api_verify.ts";
import { downloadRoutes } from "./download.ts";
import { healthRoutes } from "./health.ts";
import { listRoutes } from "./list.ts";
import { signInRoutes } from "./sign_in.ts";
import { tusRoutes } from "./tus.ts";
import { uploadRoutes } from "./upload.ts";

/** Every route of the server. */
export function allRoutes(store: Store, gate: Gate, limits: { maxFileSize: number }): Route[] {
  return [
    ...healthRoutes(store),
    ...signInRoutes(gate),
    ...listRoutes(store),
    ...downloadRoutes(store),
    ...uploadRoutes(store, limits),
    ...tusRoutes(store, limits),
    ...withProgress([...backupRoutes(store), ...readingRoutes(store), ...verifyRoutes(store)]),
  ];
}
