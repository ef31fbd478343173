/** `POST /upload`: the files of one multipart form, as one commit. */
import { LarderError } from "../../core/errors.ts";
import { type FileRules, requireAllowed } from "../../core/file_rules.ts";
import { MAX_UPLOAD_PARTS } from "../../core/limits.ts";
import type { Change } from "../../core/metadata.ts";
import { joinPath, parseTreePath, type TreePath } from "../../core/paths.ts";
import { counted, quoted } from "../../core/text.ts";
import type { IncomingFile } from "../../store/services/incoming_file.ts";
import type { Store } from "../../store/store.ts";
import { link } from "../../web/links.ts";
import { MAX_PART_HEADER_BYTES, type PartEvent, readParts } from "../http/multipart.ts";
import { arrivalOf, queryPath, wantsPage } from "../http/request.ts";
import { requireWithin, type Route, type RouteContext } from "../route.ts";

const FILE_FIELD = "file";
const EXAMPLE = "curl -F file=@report.pdf";

export function uploadRoutes(store: Store, rules: FileRules): Route[] {
  const handle = (c: RouteContext) => upload(c, store, rules);
  return [{ method: "POST", path: "/upload", access: "write", holds: "upload", handle }];
}

async function upload(c: RouteContext, store: Store, rules: FileRules): Promise<Response> {
  const { prefix } = c.var.caller;
  const directory = queryPath(c, "dir") || prefix;
  requireWithin(c, directory);
  requirePossibleLength(c, rules);

  using incoming = store.ingest.receive(prefix, c.var.caller);
  const changes = await receiveFiles(
    readParts(c.req.raw, arrivalOf(c).idleMs, c.var.revoked),
    incoming,
    directory,
    rules,
  );
  if (changes.length === 0) {
    throw new LarderError(
      "bad-request",
      "The upload holds no file.",
      `Choose a file, or send one in a part named "${FILE_FIELD}": ${EXAMPLE}.`,
    );
  }
  await incoming.commit(changes);

  if (!wantsPage(c)) return c.json({ files: changes.map(({ path }) => store.tree.entry(path)) });
  return c.redirect(link(c.var.base, "/list", directory), 303);
}

/** A form may hold many files, so its length proves one too large only if even the most would be. */
function requirePossibleLength(c: RouteContext, rules: FileRules): void {
  const perPart = Number(c.req.header("content-length") ?? 0) / MAX_UPLOAD_PARTS;
  requireAllowed(rules, { size: perPart - MAX_PART_HEADER_BYTES });
}

/** Stores the content of every file part, and gives the changes that would name it. */
async function receiveFiles(
  parts: AsyncIterable<PartEvent>,
  incoming: IncomingFile,
  directory: TreePath,
  rules: FileRules,
): Promise<Change[]> {
  const changes = new Map<TreePath, Change>();
  let file: { path: TreePath; size: number } | undefined;
  // A form with no file chosen sends an empty part with an empty name.
  let mustBeEmpty = false;
  let fields = 0;
  for await (const event of parts) {
    if (event.type === "begin") {
      mustBeEmpty = event.field === FILE_FIELD && !event.filename;
      if (event.field !== FILE_FIELD || !event.filename) {
        if (++fields > MAX_UPLOAD_PARTS) throw tooManyFields();
        continue;
      }
      file = { path: newPath(directory, event.filename, changes), size: 0 };
      requireAllowed(rules, file);
    } else if (!file) {
      if (mustBeEmpty && event.type === "bytes") throw nameless();
    } else if (event.type === "bytes") {
      file.size += event.bytes.length;
      requireAllowed(rules, file);
      await incoming.write(event.bytes);
    } else {
      const { draft, chunks } = await incoming.finish();
      changes.set(file.path, { path: file.path, kind: "file", mtime: Date.now(), draft, chunks });
      file = undefined;
    }
  }
  return [...changes.values()];
}

/** Where the next file goes. Its name may hold directories, as when a browser sends a folder. */
function newPath(directory: TreePath, filename: string, taken: Map<TreePath, Change>): TreePath {
  if (taken.size === MAX_UPLOAD_PARTS) {
    throw new LarderError(
      "too-large",
      `The upload passes the limit of ${counted(MAX_UPLOAD_PARTS, "file")}. Nothing was stored.`,
      "Send fewer files at a time, or back up the folder with larder sync.",
    );
  }
  const path = parseTreePath(joinPath<string>(directory, filename));
  if (!taken.has(path)) return path;
  throw new LarderError(
    "bad-request",
    `The upload holds two files named ${quoted(filename)}. Nothing was stored.`,
    "Rename one, or send them one after the other to make two versions.",
  );
}

function nameless(): LarderError {
  return new LarderError(
    "bad-request",
    `A part named "${FILE_FIELD}" has no filename. Nothing was stored.`,
    `Send it as a file, not as text. In curl that takes an @: ${EXAMPLE}.`,
  );
}

function tooManyFields(): LarderError {
  return new LarderError(
    "too-large",
    `The upload passes the limit of ${counted(MAX_UPLOAD_PARTS, "part")} that hold no file.`,
    `Send only parts named "${FILE_FIELD}". Nothing was stored.`,
  );
}
