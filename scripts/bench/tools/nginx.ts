import { join } from "node:path";
import { run, Service } from "../processes.ts";
import type { Peer } from "./tool.ts";

export const nginx: Peer = {
  name: "nginx",
  describe: async () =>
    `${
      (await run({ command: ["sh", "-c", "nginx -v 2>&1"] })).trim().replace("nginx version: ", "")
    } with \`sendfile\`.`,
};

/** Serves `root` until it is disposed of. Its own files go into `folder`. */
export async function serveWithNginx(
  root: string,
  folder: string,
): Promise<[Service, url: string]> {
  const listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  const address = `127.0.0.1:${listener.addr.port}`;
  listener.close();
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    .map((kind) => `${kind}_temp_path "${folder}";`).join(" ");
  Deno.writeTextFileSync(
    join(folder, "nginx.conf"),
    `daemon off; master_process off; pid "${folder}/pid"; error_log stderr; events {}
    http { access_log off; sendfile on; ${temporary} server { listen ${address}; root "${root}"; } }`,
  );
  const service = new Service({
    command: ["nginx", "-e", "stderr", "-c", join(folder, "nginx.conf")],
  });
  await service.until(
    () => fetch(`http://${address}/`).then((answer) => answer.text(), () => ""),
    "nginx",
  );
  return [service, `http://${address}`];
}
