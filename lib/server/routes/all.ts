import type { FileRules } from "../../core/file_rules.ts";
import type { Store } from "../../store/store.ts";
import type { Gate } from "../auth/gate.ts";
import { admission } from "../http/admission.ts";
import { assetRoutes } from "../pages/assets.ts";
import { deviceRoutes } from "../pages/devices.ts";
import { fileRoutes } from "../pages/file.ts";
import { homeRoutes } from "../pages/home.ts";
import { listRoutes } from "../pages/list.ts";
import type { Route } from "../route.ts";
import type { Webhook } from "../webhook.ts";
import { alertRoutes } from "./api_alerts.ts";
import { backupRoutes } from "./api_backup.ts";
import { findRoutes } from "./api_find.ts";
import { withProgress } from "./api_progress.ts";
import { readingRoutes } from "./api_reading.ts";
import { retentionRoutes } from "./api_retention.ts";
import { tokenRoutes } from "./api_tokens.ts";
import { verifyRoutes } from "./api_verify.ts";
import { downloadRoutes } from "./download.ts";
import { eventRoutes } from "./events.ts";
import { healthRoutes } from "./health.ts";
import { metricsRoutes } from "./metrics.ts";
import { signInRoutes } from "./sign_in.ts";
import { tusRoutes } from "./tus.ts";
import { uploadRoutes } from "./upload.ts";
import { PathNotFound } from "../../store/catalog/absences.ts";

/** Every route of the server. */
export function allRoutes(
  store: Store,
  gate: Gate,
  rules: FileRules & { keep?: string },
  webhook?: Webhook,
): Route[] {
  const admit = admission();
  const admitted = (routes: Route[]): Route[] => admit(onSoundCatalog(store, routes));
  return explainingAbsence(store, [
    ...healthRoutes(store),
    ...signInRoutes(gate),
    ...eventRoutes(store, gate),
    ...metricsRoutes(store),
    ...assetRoutes(),
    ...homeRoutes(store),
    ...listRoutes(store),
    ...admitted(fileRoutes(store)),
    ...deviceRoutes(store),
    ...admitted(downloadRoutes(store)),
    ...admitted(uploadRoutes(store, rules)),
    ...admitted(tusRoutes(store, rules)),
    ...withProgress(
      admitted([
        ...backupRoutes(store, rules),
        ...readingRoutes(store),
        ...findRoutes(store),
        ...verifyRoutes(store),
        ...retentionRoutes(store, rules.keep),
        ...tokenRoutes(store),
        ...alertRoutes(store, webhook),
      ]),
    ),
  ]);
}

/** Here, because only a request has the scope within which a near match may be named. */
function explainingAbsence({ absences }: Store, routes: Route[]): Route[] {
  return routes.map((route) => ({
    ...route,
    async handle(c) {
      try {
        return await route.handle(c);
      } catch (error) {
        throw error instanceof PathNotFound ? absences.explain(error, c.var.caller.prefix) : error;
      }
    },
  }));
}

/** For the routes by which files come and go, so that a flipped bit changes no name or byte. */
function onSoundCatalog(store: Store, routes: Route[]): Route[] {
  return routes.map((route) => ({
    ...route,
    handle: (c) => store.requireSoundCatalog().then(() => route.handle(c)),
  }));
}
