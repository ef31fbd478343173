import { html } from "hono/html";
import { MiB } from "../../core/limits.ts";
import { nameOf } from "../../core/paths.ts";
import type { Entry } from "../../core/protocol.ts";
import { printable } from "../../core/text.ts";
import { type Html, layout, type Viewer } from "../layout.ts";
import { link } from "../links.ts";
import { heading } from "../components/breadcrumbs.ts";
import { momentAmong } from "../components/values.ts";

/** Both versions are held in memory while they are compared. */
export const MAX_DIFF_BYTES = MiB;

/** As in a unified diff: each line starts with a space, `+`, `-` or `\`. */
export interface Hunk {
  oldStart: number;
  newStart: number;
  lines: string[];
}

export interface DiffView {
  from: Entry;
  to: Entry;
  /** Or why there are none to show. */
  hunks: Hunk[] | string;
}

export function diffPage(viewer: Viewer, { from, to, hunks }: DiffView): Html {
  const version = ({ path, version, backedUpAt }: Entry): Html =>
    html`<a href="${link(viewer.base, "/file", path, { version })}">${
      momentAmong(backedUpAt, [from.backedUpAt, to.backedUpAt])
    }</a>`;
  return layout(
    viewer,
    { title: `Changes to ${printable(nameOf(to.path))}`, section: "/list" },
    html`
      ${heading(viewer, to.path)}
      <p>Changes from ${version(from)} to ${version(to)}.</p>
      ${typeof hunks === "string" ? html`<p class="empty">${hunks}</p>` : html`
        <table class="diff">
          <thead class="unseen"><tr><th>Old line</th><th>New line</th><th>Text</th></tr></thead>
          ${hunks.map(hunkRows)}
        </table>
      `}
    `,
  );
}

function hunkRows({ oldStart, newStart, lines }: Hunk): Html {
  const rows = lines.filter((line) => line[0] !== "\\").map((line) => {
    const [mark, content] = [line[0], line.slice(1)];
    const shown = mark === "+"
      ? html`<ins>${content}</ins>`
      : mark === "-"
      ? html`<del>${content}</del>`
      : html`<span>${content}</span>`;
    return html`
      <tr>
        <td>${mark !== "+" && oldStart++}</td>
        <td>${mark !== "-" && newStart++}</td>
        <td>${shown}</td>
      </tr>
    `;
  });
  return html`<tbody>${rows}</tbody>`;
}
