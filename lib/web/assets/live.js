// Keeps the parts of a page that are marked `data-live` up to date.
import { showTimes } from "./times.js";

const EVENTS = ["commit", "point", "tier", "alert", "prune", "reset"];
/** A busy backup sends many events, and each refresh is a whole page for the server. */
const GAP_MS = 1000;

/** @type {EventSource | undefined} */
let stream;
let isStale = false;
let isRefreshing = false;

/**
 * Keeps what the viewer has opened, and their place if they use the keyboard.
 * @param {Element} old
 * @param {Element} fresh
 */
function replace(old, fresh) {
  showTimes(fresh);
  const details = fresh.querySelectorAll("details");
  old.querySelectorAll("details").forEach(({ open }, i) => details[i] && (details[i].open = open));
  if (old.isEqualNode(fresh)) return;
  const focused = old.contains(document.activeElement) ? document.activeElement : null;
  old.replaceWith(fresh);
  for (const each of fresh.querySelectorAll("a, button, summary")) {
    const isSame = each.cloneNode().isEqualNode(focused?.cloneNode() ?? null);
    if (isSame && each instanceof HTMLElement) return each.focus({ preventScroll: true });
  }
}

async function fetchParts() {
  const response = await fetch(location.href, { headers: { accept: "text/html" } });
  if (!response.ok) return;
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  for (const old of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(old.id);
    if (fresh) replace(old, fresh);
  }
}

export async function refresh() {
  isStale = true;
  if (isRefreshing) return;
  isRefreshing = true;
  while (isStale) {
    isStale = false;
    // If the server is away, the stream comes back by itself and refreshes then.
    await fetchParts().catch(() => {});
    await new Promise((resolve) => setTimeout(resolve, GAP_MS));
    isStale ||= !document.hidden && document.querySelector('[data-live="poll"]') !== null;
  }
  isRefreshing = false;
}

// A browser opens only six connections to a server, so a hidden tab gives its own up.
function listenWhileVisible() {
  stream?.close();
  if (document.hidden) return;
  stream = new EventSource(`${document.documentElement.dataset.base}/events`);
  for (const type of ["open", ...EVENTS]) stream.addEventListener(type, refresh);
}

document.addEventListener("visibilitychange", listenWhileVisible);
listenWhileVisible();
