import { html } from "hono/html";
import type { TreePath } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { type Html, layout, type Viewer } from "../layout.ts";
import { link } from "../links.ts";
import { titleOf } from "../components/breadcrumbs.ts";
import { entryRow, entryTable, searchForm } from "../components/entries.ts";
import { text } from "../components/values.ts";

export interface SearchView {
  path: TreePath;
  query: string;
  /** No name holds the very text, so it was taken as a pattern. */
  pattern?: boolean;
  entries: Entry[];
  /** The `after` of the next page. */
  next?: string | number;
}

export function searchPage(viewer: Viewer, view: SearchView): Html {
  const { path, query, pattern, entries, next } = view;
  const { base, prefix } = viewer;
  const headings = [html`
    <th>Name</th>
    <th class="number">Size</th>
    <th>Backed up</th>
  `];
  const rows = entries.map((entry) => entryRow(entry, { base, showsDirectory: true }));
  return layout(
    viewer,
    { title: "Search", section: "/list" },
    html`
      <h1>Search in <a href="${link(base, "/list", path)}">${text(titleOf(path))}</a></h1>
      <div class="tools">
        ${searchForm(base, path, query)}
        ${path !== prefix &&
          html`<a class="button" href="${
            link(base, "/search", prefix, { q: query })
          }">Search everywhere</a>`}
      </div>
      ${pattern && rows.length > 0 &&
        html`<p>No name holds “${text(query)}”. These match it as a pattern.</p>`}
      ${rows.length > 0 ? entryTable(headings, rows) : query &&
        html`<p class="empty">No name holds “${text(query)}”, not even a deleted one.</p>`}
      ${next !== undefined && html`
        <p><a class="button" rel="next" href="${link(base, "/search", path, {
          q: query,
          pattern,
          after: next,
        })}">More</a></p>
      `}
    `,
  );
}
