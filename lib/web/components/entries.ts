/** The rows of a listing or of search results. */
import { html } from "hono/html";
import { nameOf, parentOf } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { printable } from "../../core/text.ts";
import type { Html } from "../layout.ts";
import { link } from "../links.ts";
import { moment, size, stateOf, text } from "./values.ts";

export interface RowOptions {
  base: string;
  /** The moment that links stay in. */
  at?: string;
  showsDirectory?: boolean;
}

export function entryRow(entry: Entry, options: RowOptions): Html {
  const { path, kind, version } = entry;
  const { base, at, showsDirectory } = options;
  const details = link(base, "/file", path, { version: at && kind !== "deleted" && version });
  const directory = parentOf(path);
  return html`
    <tr>
      <td class="name ${kind}">${nameLink(entry, options)}${showsDirectory && html`
        <small>in <a href="${link(base, "/list", directory)}">${text(
          directory || "All files",
        )}</a></small>
      `}</td>
      <td class="number">${kind === "file" && size(entry.size)}</td>
      <td class="when">${moment(entry.backedUpAt)}</td>
      <td class="state">${stateOf(entry)}</td>
      <td class="more">${kind !== "directory" && html`
        <a href="${details}" aria-label="Versions of ${printable(nameOf(path))}">Versions</a>
      `}</td>
    </tr>
  `;
}

function nameLink({ path, kind, target = "" }: Entry, { base, at }: RowOptions): Html {
  const name = text(nameOf(path));
  if (kind === "symlink") return html`<span>${name} → ${text(target)}</span>`;
  const route = { file: "/download", directory: "/list", deleted: "/file" }[kind];
  return html`<a href="${link(base, route, path, { at: kind !== "deleted" && at })}">${name}</a>`;
}

/** `headings` are the cells for name, size and time. */
export function entryTable(headings: Html[], rows: Html[]): Html {
  return html`
    <table class="entries">
      <thead>
        <tr>${headings}<th class="state">Tier</th><th><span class="unseen">Versions</span></th></tr>
      </thead>
      <tbody>${rows}</tbody>
    </table>
  `;
}

export function searchForm(base: string, within: string, query = ""): Html {
  return html`
    <form class="search" role="search" action="${link(base, "/search", within as Entry["path"])}">
      <input type="search" name="q" value="${query}" placeholder="Search by name"
        aria-label="Search by name" required>
      <button>Search</button>
    </form>
  `;
}
