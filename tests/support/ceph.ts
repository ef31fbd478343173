/** A real S3: one Ceph monitor, one in-memory OSD and a gateway, all on loopback in a scratch folder. */
import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { CREDENTIALS, freePort, withBucket } from "./s3_services.ts";
import { Scratch, until } from "./scratch.ts";

function configuration(root, id, monitorPort, gatewayPort) {
  return `[global]
fsid = ${id}
mon host = [v2:127.0.0.1:${monitorPort}]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
osd pool default size = 1
osd pool default pg num = 4
osd pool default pgp num = 4
osd crush chooseleaf type = 0
osd objectstore = memstore
memstore device bytes = ${8 * 2 ** 30}
mon data avail crit = 0
run dir = ${root}
crash dir = ${root}
admin socket = ${root}/$name.asok
log file = ${root}/$name.log
mon cluster log file = ${root}/cluster.log
mon data = ${root}/mon
osd data = ${root}/osd
rgw data = ${root}/rgw
rgw frontends = beast endpoint=127.0.0.1:${gatewayPort} tcp_nodelay=1
`;
}

/** Gives the gateway's address and credentials, with an empty bucket `backups`. */
export async function startCeph() {
  await using running = new AsyncDisposableStack();
  const scratch = running.use(new Scratch());
  const [id, monitorPort, gatewayPort] = [crypto.randomUUID(), freePort(), freePort()];
  const conf = scratch.write(
    "ceph.conf",
    configuration(scratch.path(), id, monitorPort, gatewayPort),
  );
  for (const folder of ["mon", "osd", "rgw"]) scratch.mkdir(folder);
  const run = (command, ...args) =>
    promisify(execFile)(command, ["-c", conf, ...args], { timeout: 180_000 });
  const start = (command, ...args) => {
    const options = { args: ["-c", conf, "-f", ...args], stdout: "null", stderr: "null" };
    const child = new Deno.Command(command, options).spawn();
    let hasEnded = false;
    const ended = child.status.then(() => hasEnded = true);
    running.defer(() => (hasEnded || child.kill("SIGKILL"), ended));
  };

  const map = scratch.path("monmap");
  await run(
    "monmaptool",
    "--create",
    "--fsid",
    id,
    "--addv",
    "a",
    `[v2:127.0.0.1:${monitorPort}]`,
    map,
  );
  await run("ceph-mon", "--mkfs", "-i", "a", "--monmap", map);
  start("ceph-mon", "-i", "a");
  await run("ceph", "osd", "create");
  await run("ceph-osd", "--mkfs", "-i", "0");
  start("ceph-osd", "-i", "0");
  start("radosgw");
  const url = `http://127.0.0.1:${gatewayPort}`;
  await until(
    () => fetch(url).then((answer) => answer.text(), () => false),
    "the gateway",
    240_000,
  );
  const keys = ["--access-key", CREDENTIALS.accessKeyId, "--secret", CREDENTIALS.secretAccessKey];
  await run("radosgw-admin", "user", "create", "--uid", "test", "--display-name", "test", ...keys);

  return {
    ...await withBucket(url, running),
    /** How many requests with a method the gateway has logged so far. */
    async count(method) {
      const mark = `/mark-${crypto.randomUUID()}`;
      await (await fetch(url + mark)).text();
      const log = () => Deno.readTextFileSync(scratch.path("client.admin.log"));
      await until(() => log().includes(`"GET ${mark}`), "the gateway's log");
      return log().split(`"${method} /backups`).length - 1;
    },
  };
}
