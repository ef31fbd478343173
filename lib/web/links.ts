/** The URLs that pages point to. `base` is the server's sub-path. */
import { encodePath, type TreePath } from "../core/paths.ts";

export function listLink(base: string, directory: TreePath): string {
  return directory === "" ? `${base}/list` : `${base}/list/${encodePath(directory)}`;
}

export function downloadLink(base: string, path: TreePath): string {
  return `${base}/download/${encodePath(path)}`;
}

export function uploadLink(base: string, directory: TreePath): string {
  return directory === "" ? `${base}/upload` : `${base}/upload?dir=${encodePath(directory)}`;
}
