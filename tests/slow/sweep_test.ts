import { Sweep } from "../store/sweep/sweep.ts";

Deno.test("a flipped bit or a lost sector in each kind of file costs at most its own hot files", async () => {
  using sweep = await Sweep.prepare();
  for (let seed = 0; seed < 20; seed++) await sweep.run(seed);
});
