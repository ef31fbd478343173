/** Has the store read everything that it holds. See docs/api.md. */
import { LarderError } from "../../core/errors.ts";
import { API } from "../../core/protocol.ts";
import { pause } from "../../core/scheduling.ts";
import type { Store } from "../../store/store.ts";
import type { Route } from "../route.ts";

/** A small store is done within this, so that its first answer is the result. */
const FIRST_ANSWER_MS = 200;

export function verifyRoutes({ scrubber, monitor }: Pick<Store, "scrubber" | "monitor">): Route[] {
  const path = `${API}/verify`;
  const answer = (): Response => {
    const found = scrubber.verification();
    if (found) return Response.json(found, { headers: { "Cache-Control": "no-store" } });
    throw new LarderError(
      "not-found",
      "No verify has run since the server started.",
      "Start one with: larder verify",
    );
  };
  const start = async (): Promise<Response> => {
    const ended = new AbortController();
    scrubber.verify().then(() => {
      monitor.wake();
      ended.abort();
    });
    await pause(FIRST_ANSWER_MS, ended.signal);
    return answer();
  };
  return [
    { method: "POST", path, access: "admin", handle: start },
    { method: "GET", path, access: "admin", handle: answer },
  ];
}
