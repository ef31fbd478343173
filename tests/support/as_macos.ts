/** Preloaded, it makes a program take the paths for macOS. `TEST_HOST` is the host name. */
Object.defineProperty(Deno, "build", { value: { ...Deno.build, os: "darwin" } });
const { dlopen, hostname } = Deno;
Deno.hostname = () => Deno.env.get("TEST_HOST") ?? hostname();
Deno.dlopen = (path, symbols) => dlopen(path.includes("libSystem") ? "libc.so.6" : path, symbols);
