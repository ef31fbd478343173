/** Real S3 services on loopback, each with an empty bucket `backups`. Ceph has a file of its own. */
import { AwsClient } from "aws4fetch";
import { Running } from "./running.ts";
import { Scratch, until } from "./scratch.ts";

export const CREDENTIALS = { accessKeyId: "real-test-key", secretAccessKey: "real-test-secret" };

export function freePort() {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

/** Makes the bucket once the service answers, and takes over what is `running`. */
export async function withBucket(url, running) {
  const client = new AwsClient({ ...CREDENTIALS, service: "s3", region: "us-east-1", retries: 0 });
  await until(async () => {
    const made = await client.fetch(`${url}/backups`, { method: "PUT" }).catch(() => undefined);
    await made?.body?.cancel();
    return made?.ok;
  }, "the bucket");
  const started = running.move();
  return {
    url,
    env: {
      AWS_ACCESS_KEY_ID: CREDENTIALS.accessKeyId,
      AWS_SECRET_ACCESS_KEY: CREDENTIALS.secretAccessKey,
    },
    [Symbol.asyncDispose]: () => started.disposeAsync(),
  };
}

async function start(program, argsFor, env = {}) {
  await using running = new AsyncDisposableStack();
  const scratch = running.use(new Scratch());
  const address = `127.0.0.1:${freePort()}`;
  running.use(new Running(scratch, program, argsFor(address, scratch.mkdir("objects")), { env }));
  return await withBucket(`http://${address}`, running);
}

export function startMinio() {
  return start("minio", (address, folder) => ["server", "--address", address, folder], {
    MINIO_ROOT_USER: CREDENTIALS.accessKeyId,
    MINIO_ROOT_PASSWORD: CREDENTIALS.secretAccessKey,
    MINIO_BROWSER: "off",
    MINIO_UPDATE: "off",
    MINIO_CALLHOME_ENABLE: "off",
  });
}

export function startRclone() {
  const key = `${CREDENTIALS.accessKeyId},${CREDENTIALS.secretAccessKey}`;
  return start(
    "rclone",
    (address, folder) => ["serve", "s3", "--addr", address, "--auth-key", key, folder],
  );
}
