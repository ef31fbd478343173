/** Preloaded, it makes a program take the paths for macOS. `TEST_HOST` is the host name. */
Object.defineProperty(Deno, "build", { value: { ...Deno.build, os: "darwin" } });
const { dlopen, hostname } = Deno;
Deno.hostname = () => Deno.env.get("TEST_HOST") ?? hostname();
/** Linux's own take the same first arguments. */
const ON_LINUX = (name: string) =>
  name === "__error" ? "__errno_location" : name.endsWith("xattr") ? `l${name}` : name;
Deno.dlopen = (path, symbols) => {
  if (!path.includes("libSystem")) return dlopen(path, symbols);
  const renamed = Object.entries(symbols).map((
    [name, symbol],
  ) => [name, { ...symbol, name: ON_LINUX(name) }]);
  return dlopen("libc.so.6", Object.fromEntries(renamed));
};
