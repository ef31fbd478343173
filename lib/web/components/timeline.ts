/** Time travel: the restore points of a folder, and what one of them changed. */
import { html } from "hono/html";
import type { Difference, Differences, Timeline } from "../../core/browsing.ts";
import { UNFINISHED } from "../../core/gaps.ts";
import { isWithin, relativeTo, type TreePath } from "../../core/paths.ts";
import type { FolderGaps, RestorePoint } from "../../core/protocol.ts";
import type { Html, Viewer } from "../layout.ts";
import { link } from "../links.ts";
import { MAX_DIFF_BYTES } from "../pages/diff.ts";
import { badge, moment, momentAmong, text, withMoments } from "./values.ts";

export function timeline(viewer: Viewer, path: TreePath, at?: string, found?: Timeline): Html {
  const { base } = viewer;
  const chosen = at && found?.chosen?.time;
  const stop = (time: string | undefined, isHere: boolean, label: Html | string): Html =>
    html`<li><a href="${link(base, "/list", path, { at: time })}" aria-current="${
      String(isHere)
    }">${label}</a></li>`;
  const times = found?.points.map(({ time }) => time) ?? [];
  const point = ({ time, pinned, note, gaps }: RestorePoint): Html =>
    stop(
      time,
      time === chosen,
      html`${momentAmong(time, times)} ${pinned && badge("pinned")}${
        gaps && badge("not whole", "warn")
      }${note && html`<small>${text(note)}</small>`}`,
    );
  return html`
    <aside class="timeline" aria-labelledby="timeline-title">
      <h2 id="timeline-title">${found ? "Restore points" : "Earlier states"}</h2>
      <ol id="points" data-live>${stop(undefined, !at, "Now")}${found?.points.map(point)}</ol>
      <form action="${link(base, "/list", path)}">
        <label for="at">Go to a moment</label>
        <input id="at" name="at" type="datetime-local" required>
        <button>Go</button>
      </form>
    </aside>
  `;
}

/** Says that this is the past, and lets an admin pin it. */
export function pastBanner(
  viewer: Viewer,
  path: TreePath,
  at: string,
  notice?: string,
  point?: RestorePoint,
): Html {
  const { base, role } = viewer;
  const pin = point && link(base, "/pin", path, { at: point.time, undo: point.pinned });
  return html`
    <div class="banner">
      <p>As it was on <strong>${moment(
        at,
        at.endsWith(".999Z") ? "seconds" : "exact",
      )}</strong>. ${notice && withMoments(notice)}
        <a href="${link(base, "/list", path)}">Back to now</a></p>
      ${role === "admin" && pin && html`
        <form method="post" action="${pin}">
          <button>${point.pinned ? "Unpin" : "Pin"} this restore point</button>
        </form>
      `}
    </div>
  `;
}

/** Names where the state shown is not one that the folder had, and offers the last that is. */
export function gapsBanner(base: string, shown: TreePath, gaps: FolderGaps): Html {
  const { folder, unfinished, paths, lastWhole } = gaps;
  const whole = lastWhole &&
    link(base, "/list", isWithin(shown, folder) ? shown : folder, { at: lastWhole });
  return html`
    <details class="changes" ${paths.length <= 10 && "open"}>
      <summary>${badge("not whole", "warn")} This state of ${text(folder)} has gaps.</summary>
      <ul>
        ${unfinished && html`<li>${text(folder)}: ${UNFINISHED}</li>`}
        ${paths.map(({ path, reason }) => html`<li>${text(path)}: ${text(reason)}</li>`)}
      </ul>
      ${whole &&
        html`<p><a href="${whole}">See the last whole restore point, of ${
          moment(lastWhole, "exact")
        }</a></p>`}
    </details>
  `;
}

export function changes(
  base: string,
  path: TreePath,
  { items, hasMore }: Differences,
  since?: RestorePoint,
): Html {
  const count = `${hasMore ? "over " : ""}${items.length}`;
  return html`
    <details class="changes" ${since && items.length > 0 && items.length <= 10 && "open"}>
      <summary>${since
        ? html`Since ${moment(since.time)} · Changes here: ${items.length > 0 ? count : "none"}`
        : `New in this first restore point: ${count}`}</summary>
      <ul>${items.map((item) => change(base, path, item))}</ul>
    </details>
  `;
}

function change(base: string, directory: TreePath, { what, before, after }: Difference): Html {
  const { path, version } = (after ?? before)!;
  const canCompare = before?.etag && after?.etag && before.etag !== after.etag &&
    Math.max(before.size, after.size) <= MAX_DIFF_BYTES;
  return html`
    <li>
      ${badge(what)}
      <a href="${link(base, "/file", path, { version })}">${text(relativeTo(directory, path))}</a>
      ${canCompare &&
        html`<a href="${
          link(base, "/diff", path, { from: before.version, to: version })
        }">Compare</a>`}
    </li>
  `;
}
