/** `GET /events`: what happens within the caller's prefix, as server-sent events. */
import { DOWNLOAD_IDLE_MS, SECOND } from "../../core/limits.ts";
import type { TreePath } from "../../core/paths.ts";
import { pause, yieldIfDue } from "../../core/scheduling.ts";
import type { Store } from "../../store/store.ts";
import type { Gate } from "../auth/gate.ts";
import { whileRead } from "../http/idle.ts";
import { Slots } from "../http/slots.ts";
import type { Route, RouteContext } from "../route.ts";

/** Each open page holds a stream, and with it a socket. */
const MAX_STREAMS = 256;
export const MAX_STREAMS_PER_TOKEN = 32;
/** Well under the minute after which proxies close a quiet connection. */
const HEARTBEAT_MS = 15 * SECOND;

const HEADERS = {
  "Content-Type": "text/event-stream",
  "Cache-Control": "no-store, no-transform",
  "X-Accel-Buffering": "no",
};

interface Subscriber {
  scope: TreePath;
  /** The position after which events are owed. */
  from: number;
  /** Aborts when the stream must end. */
  ended: AbortSignal;
  isSignedIn(): boolean;
  heartbeatMs: number;
}

export function eventRoutes(
  store: Store,
  gate: Gate,
  { heartbeatMs = HEARTBEAT_MS, idleMs = DOWNLOAD_IDLE_MS } = {},
): Route[] {
  const slots = new Slots({
    what: "event streams",
    total: MAX_STREAMS,
    perCaller: MAX_STREAMS_PER_TOKEN,
    waiting: 0,
    waitingPerCaller: 0,
    waitMs: 0,
  });

  async function handle(c: RouteContext): Promise<Response> {
    if (c.req.raw.method === "HEAD") return new Response(null, { headers: HEADERS });
    const slot = await slots.take(c.var.caller.id);
    const lastId = c.req.header("last-event-id");
    const gone = new AbortController();
    const texts = messages(store, {
      scope: c.var.caller.prefix,
      from: lastId ? store.events.positionOf(lastId) : store.events.present(),
      ended: AbortSignal.any([gone.signal, c.var.revoked, store.events.ending.signal]),
      isSignedIn: gate.sessionCheck(c),
      heartbeatMs,
    });
    const body = new ReadableStream<Uint8Array>({
      async pull(controller) {
        const { value, done } = await texts.next();
        if (gone.signal.aborted) return;
        if (done) controller.close();
        else controller.enqueue(new TextEncoder().encode(value));
      },
      async cancel() {
        gone.abort();
        await texts.return(undefined);
      },
    }, { highWaterMark: 0 });
    return new Response(whileRead(body, idleMs, slot), { headers: HEADERS });
  }

  return [{ method: "GET", path: "/events", access: "read", handle }];
}

/** Makes each message only when the socket can take it, so nothing queues up for a slow reader. */
async function* messages({ events, sessions }: Store, reader: Subscriber): AsyncGenerator<string> {
  const { scope, ended, isSignedIn, heartbeatMs } = reader;
  let position = reader.from;
  let woken = new AbortController();
  const wake = (): void => woken.abort();
  using listening = new DisposableStack();
  listening.use(events.changed.listen(wake));
  listening.use(sessions.closed.listen(wake));
  ended.addEventListener("abort", wake);
  listening.defer(() => ended.removeEventListener("abort", wake));

  let heartbeatAt = 0;
  for (; !ended.aborted && isSignedIn(); await yieldIfDue()) {
    const event = events.next(position, scope);
    position = event?.position ?? events.present();
    const id = `id: ${events.idOf(position)}\n`;
    if (event) {
      // JSON has no raw line break, so no name can start a field of its own.
      yield `${id}event: ${event.type}\ndata: ${JSON.stringify(event.data)}\n\n`;
    } else if (performance.now() >= heartbeatAt) {
      heartbeatAt = performance.now() + heartbeatMs;
      // With an id, or others' events would push a quiet reader's last one out of the history.
      yield `: heartbeat\n${id}\n`;
    } else {
      woken = new AbortController();
      await pause(heartbeatAt - performance.now(), woken.signal);
    }
  }
}
