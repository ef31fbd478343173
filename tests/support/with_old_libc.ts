/** Preloaded, it hides the functions that glibc 2.27, the oldest that Deno runs on, lacks. */
const { dlopen } = Deno;
Deno.dlopen = (path, symbols) =>
  dlopen(
    path,
    Object.fromEntries(
      Object.entries(symbols).map(([key, symbol]) => {
        const isNewer = ["getdents64", "statx", "renameat2"].includes(symbol.name ?? key);
        return [key, isNewer ? { ...symbol, name: "no_such_function" } : symbol];
      }),
    ),
  );
