/** Stable names for what can go wrong. Programs may depend on them: add, never rename. */
export type ErrorCode =
  | "usage"
  | "bad-request"
  | "https-required"
  | "bad-path"
  | "bad-chunk"
  | "unauthorized"
  | "forbidden"
  | "not-found"
  | "method-not-allowed"
  | "timeout"
  | "conflict"
  | "folder-taken"
  | "chunks-missing"
  | "precondition-failed"
  | "too-large"
  | "over-quota"
  | "type-not-allowed"
  | "range-not-satisfiable"
  | "too-many-failures"
  | "damaged"
  | "disk-full"
  | "disk-error"
  | "cold-store"
  | "mirror"
  | "wrong-key"
  | "webhook-failed"
  | "server-too-old"
  | "unavailable"
  | "unreachable"
  | "locked"
  | "newer-format"
  | "local-file"
  | "command-failed"
  | "interrupted"
  | "internal";

/** The one error type that users see: a code, the cause, and what to do next. */
export class LarderError extends Error {
  override readonly name = "LarderError";

  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly hint: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }

  toJSON(): { code: ErrorCode; message: string; hint: string } {
    return { code: this.code, message: this.message, hint: this.hint };
  }
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is LarderError {
  return error instanceof LarderError && codes.includes(error.code);
}

/** The `errno` name of a failed system call, such as `ENOENT`. */
export function systemCode(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null)?.code;
  return typeof code === "string" && /^E[A-Z0-9]+$/.test(code) ? code : undefined;
}

/** The cause in a few words, without the call and path that the runtime appends. */
export function causeOf(error: unknown): string {
  const message = error instanceof Error ? error.message : String(error);
  return message.replace(/ \(os error \d+\).*$/s, "");
}

/** For where one failure is reported and the work goes on. */
export function asLarderError(error: unknown): LarderError {
  if (error instanceof LarderError) return error;
  return new LarderError("internal", `${causeOf(error)}.`, "Mend the cause.", { cause: error });
}
