/** Preloaded, it puts a program's clock off by `CLOCK_HOURS`. */
const now = Date.now;
Date.now = () => now() + Number(Deno.env.get("CLOCK_HOURS")) * 3_600_000;
