/** Two network namespaces of its own, joined by a link of 100 Mbit/s. It needs root. */
import { run } from "./processes.ts";
import type { Network } from "./tools/tool.ts";

const ADDRESSES = { server: "10.0.0.1", client: "10.0.0.2" };

export interface SlowLink extends Network, AsyncDisposable {
  /** In both directions so far, headers included. */
  bytes(): Promise<number>;
}

export async function openSlowLink(): Promise<SlowLink> {
  await using opened = new AsyncDisposableStack();
  const nameOf = (side: string): string => `larder-bench-${Deno.pid}-${side}`;
  const inside = (side: string): string[] => ["ip", "netns", "exec", nameOf(side)];
  const ip = (words: string): Promise<string> => run({ command: ["ip", ...words.split(" ")] });
  for (const side in ADDRESSES) {
    await ip(`netns add ${nameOf(side)}`);
    opened.defer(async () => void await ip(`netns delete ${nameOf(side)}`));
  }
  await ip(
    `-n ${nameOf("server")} link add wire type veth peer name wire netns ${nameOf("client")}`,
  );
  for (const [side, address] of Object.entries(ADDRESSES)) {
    await ip(`-n ${nameOf(side)} address add ${address}/24 dev wire`);
    await ip(`-n ${nameOf(side)} link set wire up`);
    await ip(
      `netns exec ${
        nameOf(side)
      } tc qdisc add dev wire root tbf rate 100mbit burst 128kb latency 50ms`,
    );
  }
  const all = opened.move();
  return {
    host: ADDRESSES.server,
    server: inside("server"),
    client: inside("client"),
    async bytes(): Promise<number> {
      const [{ stats64 }] = JSON.parse(await ip(`-n ${nameOf("client")} -s -j link show wire`));
      return stats64.rx.bytes + stats64.tx.bytes;
    },
    [Symbol.asyncDispose]: () => all.disposeAsync(),
  };
}
