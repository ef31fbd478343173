/** Times from the command line, read against the server's clock and said back. */
import { MINUTE, SECOND } from "../../core/limits.ts";
import { quoted } from "../../core/text.ts";
import { formatLocalTime, isoTime } from "../../core/times.ts";
import { formatDuration } from "../../core/units.ts";
import type { FolderContext } from "../backup/folder.ts";

/** The labels of backups may run this far ahead of the server's clock. */
const FUTURE_MS = 10 * SECOND;
/** A smaller difference between the two clocks is not worth a word. */
const SKEW_MS = 2 * MINUTE;

/** In ISO 8601. `--at` takes the end of the day or minute that was typed, and `--since` its start. */
export async function resolveTime(
  { api, reporter }: Pick<FolderContext, "api" | "reporter">,
  text: string | undefined,
  end: "first" | "last" = "last",
): Promise<string | undefined> {
  if (text === undefined) return undefined;
  const { isIsoTime, parseTimeSpan } = await import("../../core/typed_times.ts");
  // A typo is told even if the server is away.
  parseTimeSpan(text, Date.now());
  const now = await api.now();
  const span = parseTimeSpan(text, now);
  const said = `${quoted(text)} is ${weekdayOf(span[end])} ${formatLocalTime(span[end])}`;
  if (span.first > now + FUTURE_MS) {
    reporter.log(
      `${said}, which is in the future. The server's clock shows ${formatLocalTime(now)}.`,
    );
  } else if (!isIsoTime(text)) {
    const skew = Date.now() - now;
    const clocks = Math.abs(skew) > SKEW_MS &&
      ` by the server's clock, which is ${formatDuration(Math.abs(skew))} ` +
        `${skew > 0 ? "behind" : "ahead of"} this computer's`;
    reporter.log(`${said}${clocks || ""}.`);
  }
  return isoTime(span[end]);
}

function weekdayOf(moment: number): string {
  return new Date(moment).toDateString().slice(0, 3);
}
