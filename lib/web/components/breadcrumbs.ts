import { html } from "hono/html";
import { nameOf, parentOf, type TreePath } from "../../core/paths.ts";
import type { Html, Viewer } from "../layout.ts";
import { link } from "../links.ts";
import { text } from "./values.ts";

export function titleOf(path: TreePath): string {
  return nameOf(path) || "All files";
}

/** The directories above a path, as far up as the viewer may look, and its own name as a heading. */
export function heading({ base, prefix }: Viewer, path: TreePath, at?: string): Html {
  const above: TreePath[] = [];
  for (let each = path; each !== prefix; each = parentOf(each)) above.unshift(parentOf(each));
  const crumb = (each: TreePath): Html =>
    html`<li><a href="${link(base, "/list", each, { at })}">${text(titleOf(each))}</a></li>`;
  return html`
    ${above.length > 0 && html`
      <nav class="breadcrumbs" aria-label="Breadcrumbs">
        <ol>${above.map(crumb)}</ol>
      </nav>
    `}
    <h1>${text(titleOf(path))}</h1>
  `;
}
