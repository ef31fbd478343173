/** The part of a folder that a pass looks at: all below a directory, or only some of its names. */
export type Scope = "whole" | Map<string, Scope>;

/** The paths with all that is below them, and the directories that lead to them. */
export function scopeOf(paths: Iterable<string>): Scope {
  const root = new Map<string, Scope>();
  for (const path of paths) {
    if (path === "") return "whole";
    include(root, path.split("/"));
  }
  return root;
}

function include(scope: Map<string, Scope>, [name, ...rest]: string[]): void {
  const inner = rest.length === 0 ? "whole" : scope.get(name) ?? new Map<string, Scope>();
  scope.set(name, inner);
  if (inner !== "whole") include(inner, rest);
}
