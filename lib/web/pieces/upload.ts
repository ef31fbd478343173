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
      <input type="file" name="file" aria-label="Files to upload" multiple required>
      <button>Upload</button>
    </form>
  `;
}
