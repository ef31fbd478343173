import { html } from "hono/html";
import type { Differences, DirectoryPage, Order, Timeline } from "../../core/browsing.ts";
import type { TreePath } from "../../core/paths.ts";
import type { FolderGaps } from "../../core/protocol.ts";
import { printable } from "../../core/text.ts";
import { type Html, layout, type Viewer } from "../layout.ts";
import { link, type Query } from "../links.ts";
import { heading, titleOf } from "../components/breadcrumbs.ts";
import { entryRow, entryTable, searchForm } from "../components/entries.ts";
import { changes, gapsBanner, pastBanner, timeline } from "../components/timeline.ts";
import { uploadForm } from "../components/upload.ts";

export interface ListView extends Order, DirectoryPage {
  path: TreePath;
  /** Absent for the present. */
  at?: string;
  notice?: string;
  deleted: boolean;
  /** From 1. */
  page: number;
  /** False if the directory is not there at this moment. */
  exists: boolean;
  gaps: FolderGaps[];
  timeline?: Timeline;
  differences?: Differences;
}

/** One page of a directory, now or at an earlier moment. */
export function listPage(viewer: Viewer, view: ListView): Html {
  const { base, role } = viewer;
  const { path, at, deleted, exists, differences } = view;
  const canUpload = role !== "read" && !at;
  const scripts = at ? [] : canUpload ? ["live.js", "upload.js"] : ["live.js"];
  return layout(
    viewer,
    { title: printable(titleOf(path)), section: "/list", scripts },
    html`
      ${heading(viewer, path, at)}
      <div class="beside">
        <div>
          ${at && pastBanner(viewer, path, at, view.notice, view.timeline?.chosen)}
          <div id="gaps" data-live>${view.gaps.map((each) => gapsBanner(base, path, each))}</div>
          ${differences && changes(base, path, differences, view.timeline?.previous)}
          <div class="tools">
            ${searchForm(base, path)}
            <a class="button jump" href="#timeline-title">History</a>
            <a class="button" href="${variant(base, view, { deleted: !deleted })}">${deleted
              ? "Hide"
              : "Show"} deleted</a>
            ${exists &&
              html`<a class="button" href="${
                link(base, "/download", path, { at })
              }">Download as ZIP</a>`}
          </div>
          ${canUpload && uploadForm(base, path)}
          <div id="listing" data-live>${listing(base, view)}</div>
        </div>
        ${timeline(viewer, path, at, view.timeline)}
      </div>
    `,
  );
}

/** The same listing with something changed, from its first page. */
function variant(
  base: string,
  { path, at, deleted, sort, descending }: ListView,
  change: Query,
): string {
  return link(base, "/list", path, {
    at,
    deleted,
    sort: sort !== "name" && sort,
    desc: descending,
    ...change,
  });
}

function listing(base: string, view: ListView): Html {
  const { at, entries, exists, hasMore, page } = view;
  const turn = (to: number, rel: string, label: string): Html =>
    html`<a class="button" rel="${rel}" href="${
      variant(base, view, { page: to > 1 && to })
    }">${label}</a>`;
  const headings = [
    sortHeading(base, view, "name", "Name"),
    sortHeading(base, view, "size", "Size"),
    sortHeading(base, view, "time", "Backed up"),
  ];
  const nothing = exists || !at ? "There is nothing here." : "This folder did not exist then.";
  return html`
    ${entries.length > 0
      ? entryTable(headings, entries.map((entry) => entryRow(entry, { base, at })))
      : html`<p class="empty">${nothing}</p>`}
    ${(page > 1 || hasMore) && html`
      <nav class="tools" aria-label="Pages">
        ${page > 1 && turn(page - 1, "prev", "Previous")} <span>Page ${page}</span>
        ${hasMore && turn(page + 1, "next", "Next")}
      </nav>
    `}
  `;
}

function sortHeading(base: string, view: ListView, sort: Order["sort"], label: string): Html {
  const style = sort === "size" ? "number" : "";
  if (!view.isSortable && sort !== "name") return html`<th class="${style}">${label}</th>`;
  const isActive = view.sort === sort;
  // The largest and the newest are what people look for.
  const desc = isActive ? !view.descending : sort !== "name";
  const state = !isActive ? "none" : view.descending ? "descending" : "ascending";
  const href = variant(base, view, { sort: sort !== "name" && sort, desc });
  return html`<th class="${style}" aria-sort="${state}"><a href="${href}">${label}</a></th>`;
}
