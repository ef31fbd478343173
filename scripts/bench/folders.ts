export interface Folder extends Disposable {
  path: string;
}

const existing = new Set<string>();

function remove(path: string): void {
  existing.delete(path);
  Deno.removeSync(path, { recursive: true });
}

// An interrupted benchmark must not leave gigabytes behind.
addEventListener("unload", () => existing.forEach(remove));

/** A new folder under `TMPDIR`, removed with all it holds when it is disposed of. */
export function temporaryFolder(): Folder {
  const path = Deno.makeTempDirSync({ prefix: "larder-bench-" });
  existing.add(path);
  return { path, [Symbol.dispose]: () => remove(path) };
}

/** The sizes of all files below a folder. */
export function bytesIn(path: string): number {
  return [...Deno.readDirSync(path)].reduce((sum, { name, isDirectory }) => {
    return sum +
      (isDirectory ? bytesIn(`${path}/${name}`) : Deno.lstatSync(`${path}/${name}`).size);
  }, 0);
}
