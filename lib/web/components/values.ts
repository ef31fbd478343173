/** How names, sizes and moments look on a page. */
import { html } from "hono/html";
import type { Entry } from "../../core/protocol.ts";
import { counted, printable } from "../../core/text.ts";
import { formatSize } from "../../core/units.ts";
import type { Html } from "../layout.ts";

/** A user's text. It cannot reorder the text around it, and keeps its spaces. */
export function text(value: string): Html {
  const shown = printable(value);
  // A name of only spaces would leave nothing to see or to tap.
  const aside = /^\s+$/.test(shown) && html`<i class="aside">(only spaces)</i>`;
  return html`<bdi>${shown}</bdi>${aside}`;
}

export function size(bytes: number): Html {
  return html`<data value="${bytes}" title="${counted(bytes, "byte")}">${formatSize(bytes)}</data>`;
}

/** In UTC, until times.js puts it into the viewer's zone, or says how long ago it was. */
export function moment(time: string, style: "seconds" | "exact" | "ago" = "seconds"): Html {
  const utc = `${time.slice(0, style === "exact" ? -1 : -5).replace("T", " ")} UTC`;
  return html`<time datetime="${time}" data-style="${style}">${utc}</time>`;
}

/** One of several moments. A whole second selects the last one in it, so any other shows more. */
export function momentAmong(time: string, others: string[]): Html {
  const isHidden = others.some((other) => other > time && other.startsWith(time.slice(0, -5)));
  return moment(time, isHidden ? "exact" : "seconds");
}

/** The store's words hold times in UTC. A quoted name stays as it is, and so does a command. */
export function withMoments(said: string): Html[] {
  const found = said.matchAll(/"[^"]*"|larder restore .*|(\d{4}-\d\d-\d\dT[\d:.]{12}Z)/g);
  const parts: Html[] = [];
  let from = 0;
  for (const { 1: time, index } of found.filter(([, time]) => time)) {
    parts.push(text(said.slice(from, index)), moment(time, "exact"));
    from = index + time.length;
  }
  return [...parts, text(said.slice(from))];
}

export function badge(label: string, tone: string = label): Html {
  return html`<span class="badge ${tone}">${label}</span>`;
}

/** The tier of a file, and whatever is wrong with it. */
export function stateOf({ kind, tier, damaged, unstable }: Entry): Html {
  if (kind === "deleted") return badge("deleted", "plain");
  return html`${kind === "file" && badge(tier)} ${damaged && badge("damaged", "bad")}
  ${unstable && badge("changed while read", "warn")}`;
}

/** Text to paste into a terminal. */
export function command(lines: string): Html {
  return html`<pre class="command" tabindex="0"><code>${lines}</code></pre>`;
}

export function hidden(fields: Record<string, string | undefined>): Html[] {
  return Object.entries(fields).filter(([, value]) => value !== undefined)
    .map(([name, value]) => html`<input type="hidden" name="${name}" value="${value}">`);
}
