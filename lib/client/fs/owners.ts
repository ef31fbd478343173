/** The names of users and groups on this computer. */
import { commonLibc, cPath } from "./libc.ts";
import { escaped } from "./raw_paths.ts";

export type OwnerKind = "user" | "group";

/** On Linux and macOS, a `passwd` and a `group` both begin with a name, a password and the id. */
const ID_OFFSET = 16;

/** Each answer may have come over the network. */
const names = {
  user: new Map<number, string | undefined>(),
  group: new Map<number, string | undefined>(),
};
const ids = {
  user: new Map<string, number | undefined>(),
  group: new Map<string, number | undefined>(),
};

export function nameOfOwner(kind: OwnerKind, id: number): string | undefined {
  if (!names[kind].has(id)) {
    const found = commonLibc()?.[kind === "user" ? "getpwuid" : "getgrgid"](id);
    const text = found && new Deno.UnsafePointerView(found).getPointer();
    names[kind].set(id, text ? escaped(Deno.UnsafePointerView.getCString(text)) : undefined);
  }
  return names[kind].get(id);
}

export function idOfOwner(kind: OwnerKind, name: string): number | undefined {
  if (!ids[kind].has(name)) {
    const found = commonLibc()?.[kind === "user" ? "getpwnam" : "getgrnam"](cPath(name));
    ids[kind].set(name, found ? new Deno.UnsafePointerView(found).getUint32(ID_OFFSET) : undefined);
  }
  return ids[kind].get(name);
}
