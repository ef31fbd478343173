import { html } from "hono/html";
import { nameOf, type TreePath } from "../../core/paths.ts";
import type { Entry, VersionsPage } from "../../core/protocol.ts";
import { printable } from "../../core/text.ts";
import { type Html, layout, type Viewer } from "../layout.ts";
import { link } from "../links.ts";
import { heading } from "../components/breadcrumbs.ts";
import { badge, momentAmong, size, stateOf, text } from "../components/values.ts";

export type Preview =
  | { kind: "image" | "audio" | "video" | "pdf" }
  | { kind: "text"; text: string; isWhole: boolean }
  | { kind: "none"; reason: string };

export interface FileView extends VersionsPage {
  path: TreePath;
  /** The version that is shown. Absent if none on this page is a file. */
  shown?: Entry;
  preview?: Preview;
}

/** One path: a look at one version, and all of its versions. */
export function filePage(viewer: Viewer, view: FileView): Html {
  const { base } = viewer;
  const { path, shown, preview, versions, next } = view;
  const times = versions.map(({ backedUpAt }) => backedUpAt);
  return layout(
    viewer,
    { title: printable(nameOf(path)), section: "/list" },
    html`
      ${heading(viewer, path)}
      ${shown && html`
        <div class="tools">
          <a class="button primary" href="${link(base, "/download", path, {
            version: shown.version,
          })}">Download</a>
          <span>${size(shown.size)} · backed up ${momentAmong(shown.backedUpAt, times)} ${stateOf(
            shown,
          )}</span>
          ${outdated(shown, versions[0])}
        </div>
        <div class="preview">${previewOf(base, shown, preview!)}</div>
      `}
      <h2>Versions</h2>
      <table class="versions">
        <thead>
          <tr>
            <th>Backed up</th>
            <th class="number">Size</th>
            <th>Tier</th>
            <th><span class="unseen">Actions</span></th>
          </tr>
        </thead>
        <tbody>${versions.map((version) => versionRow(base, version, view, times))}</tbody>
      </table>
      ${next &&
        html`<p><a class="button" rel="next" href="${
          link(base, "/file", path, { before: next })
        }">Older versions</a></p>`}
    `,
  );
}

/** Keeps anyone from taking an earlier version for the file as it is now. */
function outdated(shown: Entry, newest?: Entry): Html | false {
  return newest !== undefined && newest.backedUpAt > shown.backedUpAt &&
    badge(
      newest.kind === "deleted"
        ? "since deleted"
        : newest.missing
        ? "an earlier version: the current one is missing"
        : "an earlier version",
      "warn",
    );
}

function previewOf(base: string, { path, version }: Entry, preview: Preview): Html {
  const source = link(base, "/download", path, { version, inline: true });
  const name = printable(nameOf(path));
  switch (preview.kind) {
    case "image":
      return html`<img src="${source}" alt="${name}">`;
    case "audio":
      return html`<audio src="${source}" controls preload="metadata"></audio>`;
    case "video":
      return html`<video src="${source}" controls playsinline preload="metadata"></video>`;
    case "pdf":
      return html`<iframe src="${source}" title="${name}"></iframe>`;
    case "text":
      return html`<pre tabindex="0"><code>${preview.text}</code></pre>
      ${
        !preview.isWhole &&
        html`<p class="empty">This is the start. Download the file for the rest.</p>`
      }`;
    case "none":
      return html`<p class="empty">${preview.reason}</p>`;
  }
}

function versionRow(
  base: string,
  entry: Entry,
  { path, shown, preview }: FileView,
  times: string[],
): Html {
  const { kind, version, backedUpAt } = entry;
  const isShown = version === shown?.version;
  const when = momentAmong(backedUpAt, times);
  if (kind !== "file") {
    const what = kind === "symlink"
      ? html`a link to ${text(entry.target ?? "")}`
      : kind === "directory"
      ? html`<a href="${link(base, "/list", path, { at: backedUpAt })}">a folder</a>`
      : stateOf(entry);
    return html`
      <tr>
        <td>${when}</td>
        <td></td>
        <td colspan="2">${what}</td>
      </tr>
    `;
  }
  const [from, to] = backedUpAt < shown!.backedUpAt
    ? [version, shown!.version]
    : [shown!.version, version];
  const canCompare = preview?.kind === "text" && entry.etag !== shown!.etag;
  return html`
    <tr aria-current="${String(isShown)}">
      <td><a href="${link(base, "/file", path, { version })}">${when}</a></td>
      <td class="number">${size(entry.size)}</td>
      <td>${stateOf(entry)}</td>
      <td class="more">
        ${canCompare && html`<a href="${link(base, "/diff", path, { from, to })}">Compare</a>`}
        <a href="${link(base, "/download", path, { version })}">Download</a>
      </td>
    </tr>
  `;
}
