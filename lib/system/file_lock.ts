/** Takes a lock that the system releases when this process ends. Gives nothing if it is held. */
export function tryLock(path: string): Disposable | undefined {
  const file = Deno.openSync(path, { create: true, write: true, mode: 0o600 });
  if (file.tryLockSync(true)) return file;
  file.close();
  return undefined;
}
