import { html } from "hono/html";
import type { UsageSample } from "../../core/browsing.ts";
import { HOUR } from "../../core/limits.ts";
import { isoTime } from "../../core/times.ts";
import { formatSize } from "../../core/units.ts";
import type { Html } from "../layout.ts";
import { moment } from "./values.ts";

const COLUMNS = 48;
const HEIGHT = 100;

/** Hot bytes stacked on cold ones. Each column shows the last sample up to its end. */
export function usageChart(samples: UsageSample[]): Html {
  const now = samples.at(-1)!;
  const start = Math.min(samples[0].time, now.time - HOUR);
  const columns = Array.from({ length: COLUMNS }, (_, i) => {
    const end = now.time - (now.time - start) * (COLUMNS - 1 - i) / COLUMNS;
    return samples.findLast(({ time }) => time <= end) ?? { hot: 0, cold: 0 };
  });
  const top = Math.max(1, ...columns.map(({ hot, cold }) => hot + cold));
  const bar = (tier: string, x: number, below: number, bytes: number): Html => {
    const [y, height] = [top - below - bytes, bytes].map((each) =>
      (each / top * HEIGHT).toFixed(2)
    );
    return html`<rect class="${tier}" x="${
      x + 0.1
    }" y="${y}" width="0.8" height="${height}"></rect>`;
  };
  const summary = `Stored bytes over time, at most ${formatSize(top)}`;
  return html`
    <figure class="chart">
      <figcaption>
        <span>Up to ${formatSize(top)}</span>
        <span><i class="hot"></i> Hot ${formatSize(now.hot)} <i class="cold"></i> Cold ${formatSize(
          now.cold,
        )}</span>
      </figcaption>
      <svg viewBox="0 0 ${COLUMNS} ${HEIGHT}" preserveAspectRatio="none" role="img"
        aria-label="${summary}">
        ${columns.map(({ hot, cold }, x) => [bar("cold", x, 0, cold), bar("hot", x, cold, hot)])}
      </svg>
      <p><span>${moment(isoTime(start))}</span><span>Now</span></p>
    </figure>
  `;
}
