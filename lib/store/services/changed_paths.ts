/** Where something changed, in a bounded number of names. */
import { isWithin, ROOT, type TreePath } from "../../core/paths.ts";

/** Enough for a page to update single rows. Past it, loading the listing again is cheaper. */
const MAX_NAMES = 100;

export interface ChangedPaths {
  /** Each of these has changed. */
  paths: TreePath[];
  /** Anything at or below these may have changed. */
  directories: TreePath[];
}

export const ANYWHERE: ChangedPaths = { paths: [], directories: [ROOT] };

/** Cuts the paths to the greatest depth at which they are few enough. */
export function summarizePaths(all: TreePath[]): ChangedPaths {
  const paths = new Set<TreePath>();
  const directories = new Set<TreePath>();
  let depth = Infinity;

  function add(path: TreePath, isDirectory: boolean): void {
    const above = depth === Infinity ? undefined : ancestorAt(path, depth);
    if (above !== undefined) directories.add(above);
    else (isDirectory ? directories : paths).add(path);
  }

  for (const path of all) {
    add(path, false);
    while (paths.size + directories.size > MAX_NAMES) {
      const deep = [...paths, ...directories];
      const exact = paths.size;
      depth = Math.max(...deep.map((each) => each.split("/").length)) - 1;
      if (depth === 0) return ANYWHERE;
      paths.clear();
      directories.clear();
      deep.forEach((each, index) => add(each, index >= exact));
    }
  }
  return {
    paths: [...paths].filter((path) => !directories.has(path)),
    directories: [...directories],
  };
}

/** The first `depth` names, if the path has more. */
function ancestorAt(path: TreePath, depth: number): TreePath | undefined {
  let end = -1;
  for (let level = 0; level < depth; level++) {
    end = path.indexOf("/", end + 1);
    if (end < 0) return undefined;
  }
  return path.slice(0, end) as TreePath;
}

/** The part that lies within a subtree, if there is any. */
export function changedWithin(touched: ChangedPaths, scope: TreePath): ChangedPaths | undefined {
  if (touched.directories.some((directory) => isWithin(scope, directory))) {
    return { paths: [], directories: [scope] };
  }
  const paths = touched.paths.filter((path) => isWithin(path, scope));
  const directories = touched.directories.filter((path) => isWithin(path, scope));
  return paths.length + directories.length > 0 ? { paths, directories } : undefined;
}
