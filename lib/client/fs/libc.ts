/** The C library of Linux, and of macOS, for what the runtime cannot do or does slowly. Loaded at the first call. */
import { constants } from "node:os";
import { hasRawBytes, nameToBytes } from "../../core/raw_names.ts";

/** Both systems have these. */
const COMMON = {
  getpwuid: { parameters: ["u32"], result: "pointer" },
  getgrgid: { parameters: ["u32"], result: "pointer" },
  getpwnam: { parameters: ["buffer"], result: "pointer" },
  getgrnam: { parameters: ["buffer"], result: "pointer" },
  strerror: { parameters: ["i32"], result: "pointer" },
} as const;

const MAC_SYMBOLS = {
  ...COMMON,
  listxattr: { parameters: ["buffer", "buffer", "usize", "i32"], result: "i32" },
  getxattr: { parameters: ["buffer", "buffer", "buffer", "usize", "u32", "i32"], result: "i32" },
  setxattr: { parameters: ["buffer", "buffer", "buffer", "usize", "u32", "i32"], result: "i32" },
  removexattr: { parameters: ["buffer", "buffer", "i32"], result: "i32" },
  __error: { parameters: [], result: "pointer" },
} as const;
type LibSystem = Deno.DynamicLibrary<typeof MAC_SYMBOLS>["symbols"];

const SYMBOLS = {
  ...COMMON,
  open: { parameters: ["buffer", "i32"], result: "i32" },
  /** The library has no function for openat2(2), so it is called by its number. */
  openat2: {
    name: "syscall",
    parameters: ["i64", "i32", "buffer", "buffer", "usize"],
    result: "i32",
  },
  close: { parameters: ["i32"], result: "i32" },
  read: { parameters: ["i32", "buffer", "usize"], result: "i32" },
  pread: { parameters: ["i32", "buffer", "usize", "i64"], result: "i32" },
  statx: { parameters: ["i32", "buffer", "i32", "u32", "buffer"], result: "i32", optional: true },
  /** By its number too: glibc before 2.30 has no function for it. */
  getdents64: { name: "syscall", parameters: ["i64", "i32", "buffer", "usize"], result: "i32" },
  readlink: { parameters: ["buffer", "buffer", "usize"], result: "i32" },
  symlink: { parameters: ["buffer", "buffer"], result: "i32" },
  link: { parameters: ["buffer", "buffer"], result: "i32" },
  rename: { parameters: ["buffer", "buffer"], result: "i32" },
  renameat2: {
    parameters: ["i32", "buffer", "i32", "buffer", "u32"],
    result: "i32",
    optional: true,
  },
  remove: { parameters: ["buffer"], result: "i32" },
  mkdir: { parameters: ["buffer", "u32"], result: "i32" },
  inotify_init1: { parameters: ["i32"], result: "i32" },
  inotify_add_watch: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  inotify_rm_watch: { parameters: ["i32", "i32"], result: "i32" },
  llistxattr: { parameters: ["buffer", "buffer", "usize"], result: "i32" },
  lgetxattr: { parameters: ["buffer", "buffer", "buffer", "usize"], result: "i32" },
  lsetxattr: { parameters: ["buffer", "buffer", "buffer", "usize", "i32"], result: "i32" },
  lremovexattr: { parameters: ["buffer", "buffer"], result: "i32" },
  utimensat: { parameters: ["i32", "buffer", "buffer", "i32"], result: "i32" },
  sync_file_range: { parameters: ["i32", "i64", "i64", "u32"], result: "i32" },
  __errno_location: { parameters: [], result: "pointer" },
} as const;
export type Libc = Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];

/** From open(2). Two of them differ between processors. */
export const O = {
  NOCTTY: 0x100,
  NONBLOCK: 0x800,
  PATH: 0x20_0000,
  CLOEXEC: 0x8_0000,
  DIRECTORY: Deno.build.arch === "aarch64" ? 0x4000 : 0x1_0000,
  NOFOLLOW: Deno.build.arch === "aarch64" ? 0x8000 : 0x2_0000,
};
/** Stands for the working directory where a call takes a directory's descriptor. */
export const AT_FDCWD = -100;
export const AT_SYMLINK_NOFOLLOW = 0x100;

interface Library<Symbols> {
  symbols: Symbols;
  errno: Deno.UnsafePointerView;
}

let loaded: Library<Libc> | undefined;
let loadedOnMac: Library<LibSystem> | undefined;
let isAbsent = Deno.build.os !== "linux";

/** Throws if this system has no such library. */
export function loadLibc(): Library<Libc> {
  if (loaded) return loaded;
  if (Deno.build.os !== "linux") {
    throw Object.assign(new Error("This system takes only Unicode names"), { code: "EILSEQ" });
  }
  const { symbols } = Deno.dlopen("libc.so.6", SYMBOLS);
  // Found beforehand, because a call made after a failure could itself change errno.
  return loaded = { symbols, errno: new Deno.UnsafePointerView(symbols.__errno_location()!) };
}

/** For a short cut that the runtime can stand in for. Nothing if this system has no such library. */
export function libcIfAny(): Libc | undefined {
  try {
    if (!isAbsent) loadLibc();
  } catch {
    isAbsent = true;
  }
  return loaded?.symbols;
}

/** Makes a call that gives -1 when it fails. Throws with an `errno` name as `code`. */
export function callLibc(action: (libc: Libc) => number): number {
  return call(loadLibc(), action);
}

/** The same on macOS. */
export function callLibSystem(action: (libSystem: LibSystem) => number): number {
  return call(loadLibSystem(), action);
}

function loadLibSystem(): Library<LibSystem> {
  if (loadedOnMac) return loadedOnMac;
  const { symbols } = Deno.dlopen("/usr/lib/libSystem.B.dylib", MAC_SYMBOLS);
  return loadedOnMac = { symbols, errno: new Deno.UnsafePointerView(symbols.__error()!) };
}

/** Nothing on Windows. */
export function commonLibc(): Pick<Libc, keyof typeof COMMON> | undefined {
  return Deno.build.os === "darwin" ? loadLibSystem().symbols : libcIfAny();
}

function call<Symbols extends Pick<Libc, "strerror">>(
  { symbols, errno }: Library<Symbols>,
  action: (symbols: Symbols) => number,
): number {
  const result = action(symbols);
  if (result >= 0) return result;
  const number = errno.getInt32();
  const code = Object.entries(constants.errno).find(([, each]) => each === number)?.[0] ?? "EIO";
  const cause = Deno.UnsafePointerView.getCString(symbols.strerror(number)!);
  throw Object.assign(new Error(`${cause} (os error ${number})`), { code });
}

/** The bytes of a path in the form of `core/raw_names.ts`, as libc takes them. */
export function cPath(path: string): Uint8Array<ArrayBuffer> {
  return nameToBytes(`${path}\0`);
}

/** With the NUL at its end. */
const PATH_MAX = 4096;
const utf8 = new TextEncoder();
const pathBytes = new Uint8Array(PATH_MAX);

/** Like `cPath`, mostly in a buffer that the next call reuses. Nothing if no file can have it. */
export function quickPath(path: string): Uint8Array<ArrayBuffer> | undefined {
  if (path.includes("\0")) return undefined;
  if (hasRawBytes(path)) return cPath(path);
  const { read, written } = utf8.encodeInto(path, pathBytes);
  if (read < path.length || written === PATH_MAX) return undefined;
  pathBytes[written] = 0;
  return pathBytes;
}
