/** A client in the test's own process, so that a test can act at any step of a pass. */
import { openFolder } from "../../../lib/client/backup/folder.ts";
import { runPass } from "../../../lib/client/backup/pass.ts";
import { WHOLE_FOLDER } from "../../../lib/client/backup/planning.ts";
import { contextFor } from "../../../lib/client/cli/context.ts";
import { restore } from "../../../lib/client/restore/restore.ts";

export function clientOf(scratch, { url, token }) {
  const said = [];
  const progress = {
    expect() {},
    advance() {},
    log: (line) => said.push(line),
    [Symbol.dispose]() {},
  };
  const context = {
    ...contextFor(() => ({ url, token }), new AbortController().signal, {
      state: scratch.path("state"),
    }),
    reporter: { log: progress.log, startProgress: () => progress },
  };
  const open = (name, options = {}) =>
    openFolder(context, scratch.path(name), { as: name, exclude: [], ...options });
  return {
    said,
    api: context.api,
    open,
    async sync(name, options = {}) {
      using folder = open(name, options);
      return await runPass(folder, { paths: WHOLE_FOLDER });
    },
    restore: (remote, target, options = {}) =>
      restore(context, { remote, target: scratch.path(target), ...options }, progress),
  };
}
