import { html } from "hono/html";
import { encodePath, type TreePath } from "../../core/paths.ts";
import type { Html } from "../layout.ts";
import { link } from "../links.ts";

/** Works as a plain form. With JavaScript, upload.js takes it over. */
export function uploadForm(base: string, directory: TreePath): Html {
  return html`
    <form id="upload" class="upload" method="post" enctype="multipart/form-data"
      action="${link(base, "/upload", "", { dir: directory })}" data-directory="${encodePath(
        directory,
      )}">
      <input id="upload-files-input" type="file" name="file" aria-label="Files to upload" multiple
        required data-plain>
      <button data-plain>Upload</button>
      <input id="upload-folder-input" type="file" webkitdirectory hidden>
      <button id="upload-files" type="button" data-scripted hidden>Upload files</button>
      <button id="upload-folder" type="button" data-scripted hidden>Upload a folder</button>
      <span class="aside" data-scripted hidden>or drop them anywhere on this page</span>
    </form>
    ${uploadPanel(base)}
  `;
}

/** Filled in by upload_panel.js. */
function uploadPanel(base: string): Html {
  return html`
    <section id="upload-panel" class="uploads" aria-label="Uploads" hidden>
      <div class="tools">
        <p><strong id="upload-status" role="status"></strong><small id="upload-count"></small></p>
        <button id="upload-pause">Pause</button>
        <button id="upload-cancel" class="quiet">Cancel all</button>
        <button id="upload-retry">Try again</button>
      </div>
      <progress id="upload-total" aria-label="All uploads"></progress>
      <p id="upload-blocker" role="alert"></p>
      <p id="upload-sign-in"><a href="${base}/" target="_blank">Sign in in a new tab</a></p>
      <ul id="upload-pending" class="rows" aria-label="On their way"></ul>
      <ul id="upload-refused" class="rows" aria-label="Not uploaded"></ul>
      <button id="upload-more" class="quiet">Show more</button>
      <ul id="upload-earlier" class="rows" aria-label="Unfinished"></ul>
      <template id="upload-row">
        <li>
          <div>
            <bdi></bdi>
            <progress></progress>
            <small><span></span> <a>Go there</a></small>
          </div>
          <button class="quiet"></button>
        </li>
      </template>
    </section>
  `;
}
