/** The URLs that pages point to. */
import { encodePath, type TreePath } from "../core/paths.ts";

export type Query = Record<string, string | number | boolean | undefined>;

/** `base` is the server's sub-path. A value that is undefined, false or empty is left out. */
export function link(base: string, route: string, path: TreePath | "", query: Query = {}): string {
  const pairs = Object.entries(query)
    .filter(([, value]) => value !== undefined && value !== false && value !== "")
    .map(([name, value]) => value === true ? name : `${name}=${encodePath(String(value))}`);
  return `${base}${route}${path && `/${encodePath(path)}`}${pairs.length > 0 ? "?" : ""}${
    pairs.join("&")
  }`;
}
