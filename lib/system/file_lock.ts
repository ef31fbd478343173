/** Locks that the system releases when this process ends. */

/** Gives nothing if it is held. */
export function tryLock(path: string): Disposable | undefined {
  const file = Deno.openSync(path, { create: true, write: true, mode: 0o600 });
  if (file.tryLockSync(true)) return held(file);
  // It may only have met `isLocked`.
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
  if (file.tryLockSync(true)) return held(file);
  file.close();
  return undefined;
}

/** For a lock that others hold only for a moment. */
export function waitForLock(path: string): Disposable {
  const file = Deno.openSync(path, { create: true, write: true, mode: 0o600 });
  file.lockSync(true);
  return held(file);
}

/** Closing alone would leave the lock with a child process that is just being started. */
function held(file: Deno.FsFile): Disposable {
  // Windows does not fork, and there unlocking can fail where closing does not.
  if (Deno.build.os === "windows") return file;
  const cleanup = new DisposableStack();
  cleanup.use(file);
  cleanup.defer(() => file.unlockSync());
  return cleanup;
}

/** It takes the lock for an instant. */
export function isLocked(path: string): boolean {
  try {
    using file = Deno.openSync(path);
    return !file.tryLockSync(false);
  } catch {
    return false;
  }
}
