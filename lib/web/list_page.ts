import { html } from "hono/html";
import { encodePath, nameOf, parentOf, type TreePath } from "../core/paths.ts";
import type { EntriesPage, Entry } from "../core/protocol.ts";
import { printable } from "../core/text.ts";
import { formatSize } from "../core/units.ts";
import { type Html, layout } from "./layout.ts";
import { downloadLink, listLink, uploadLink } from "./links.ts";

export interface ListView {
  base: string;
  path: TreePath;
  /** The top of what the viewer may see. */
  prefix: TreePath;
  page: Omit<EntriesPage, "at">;
  canUpload: boolean;
  canSignOut: boolean;
}

/** One page of a directory, with a form that uploads into it. */
export function listPage({ base, path, prefix, page, canSignOut, canUpload }: ListView): Html {
  const { entries, next } = page;
  const nextLink = next && `${listLink(base, path)}?after=${encodePath(next)}`;
  return layout(
    { base, title: printable(path) || "All files", canSignOut },
    html`
      <h1>${breadcrumbs(base, path, prefix)}</h1>
      ${canUpload && uploadForm(base, path)}
      ${entries.length > 0 ? table(base, entries) : html`<p>There is nothing here.</p>`}
      ${nextLink && html`<p><a rel="next" href="${nextLink}">Next page</a></p>`}
    `,
  );
}

function uploadForm(base: string, path: TreePath): Html {
  return html`
    <form method="post" action="${uploadLink(base, path)}" enctype="multipart/form-data">
      <input type="file" name="file" aria-label="Files to upload" multiple required>
      <button>Upload</button>
    </form>
  `;
}

function breadcrumbs(base: string, path: TreePath, prefix: TreePath): Html {
  const here = html`<a href="${listLink(base, path)}">${
    printable(nameOf(path)) || "All files"
  }</a>`;
  return path === prefix ? here : html`${breadcrumbs(base, parentOf(path), prefix)} / ${here}`;
}

function table(base: string, entries: Entry[]): Html {
  return html`
    <table>
      <thead>
        <tr>
          <th>Name</th>
          <th>Backed up</th>
          <th class="size">Size</th>
          <th>Tier</th>
        </tr>
      </thead>
      <tbody>${entries.map((entry) => row(base, entry))}</tbody>
    </table>
  `;
}

function row(base: string, entry: Entry): Html {
  const { backedUpAt, kind, size, tier } = entry;
  const time = `${backedUpAt.slice(0, 19).replace("T", " ")} UTC`;
  const shownSize = kind === "file" &&
    html`<data value="${size}" title="${size} bytes">${formatSize(size)}</data>`;
  return html`
    <tr>
      <td class="name">${linkedName(base, entry)}</td>
      <td><time datetime="${backedUpAt}">${time}</time></td>
      <td class="size">${shownSize}</td>
      <td>${kind === "file" && tier}</td>
    </tr>
  `;
}

function linkedName(base: string, { path, kind, target = "" }: Entry): Html {
  const name = printable(nameOf(path));
  if (kind === "file") return html`<a href="${downloadLink(base, path)}">${name}</a>`;
  if (kind === "directory") return html`<a href="${listLink(base, path)}">${name}/</a>`;
  return html`${name} → ${printable(target)}`;
}
