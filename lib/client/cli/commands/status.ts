/** `status`, and the commands for the alerts that it shows. */
import type {
  Alert,
  FolderStatus,
  MirrorStatus,
  OffSiteStatus,
  Status,
  Storage,
} from "../../../core/protocol.ts";
import { commandLine, counted, printable, quoted } from "../../../core/text.ts";
import { formatLocalTime, formatZonedTime, withLocalTimes } from "../../../core/times.ts";
import { formatDuration, formatSize } from "../../../core/units.ts";
import { print } from "../../../system/program.ts";
import { isFromHere } from "../../backup/moved.ts";
import { type ClientContext, jsonLine } from "../context.ts";
import { localLines, type LocalStatus, localStatus } from "./folders.ts";

export async function runStatus(context: ClientContext): Promise<void> {
  const { api, json } = context;
  const status = await api.status().catch(async (error) => {
    // What this computer is doing matters most when the server is away.
    const isShown = !json && !context.signal.aborted;
    printLines(isShown ? computerLines(await localStatus(context, false)).slice(1) : []);
    throw error;
  });
  const [server, local] = [api.connection.url, await localStatus(context, true)];
  if (json) return void print(jsonLine({ server, ...status, local }));
  const now = Date.parse(status.now ?? "") || Date.now();
  printLines([
    ...statusLines(server, status, now),
    ...computerLines(local),
    ...unwatchedLines(context, status, local),
  ]);
}

function printLines(lines: string[]): void {
  if (lines.length > 0) print(lines.map(printable).join("\n"));
}

/** A folder that is up to date needs no more words than the server's. */
function computerLines(local: LocalStatus[]): string[] {
  const others = local.filter(({ state }) => state !== "up-to-date");
  const fine = local.length - others.length;
  const verdict = fine > 0
    ? ` ${counted(fine, "folder is", "folders are")} up to date, and being watched.`
    : "";
  if (local.length === 0) return [];
  return [
    "",
    `On this computer:${verdict}`,
    ...others.flatMap(localLines).map((line) => `  ${line}`),
  ];
}

/** Those that were only ever synced by name. Cron may do that, so it is no fault. */
function unwatchedLines(
  { stateDirectory }: ClientContext,
  { folders }: Status,
  local: LocalStatus[],
): string[] {
  return folders.filter((each) => !each.retired && isFromHere(stateDirectory, each))
    .filter(({ path }) => !local.some(({ remote }) => remote === path))
    .flatMap(({ source }, at) => [
      ...at === 0 ? [""] : [],
      `No client is watching ${quoted(source)}. To keep it backed up: ${
        commandLine("add", [source])
      }`,
    ]);
}

function statusLines(server: string, status: Status, now: number): string[] {
  const { serverVersion, files, bytes, originalBytes, folders } = status;
  return [
    `Larder ${serverVersion} at ${server} holds ${counted(files, "file")} ` +
    `(${formatSize(bytes)}; ${formatSize(originalBytes)} with all versions).`,
    ...status.storage ? storageLines(originalBytes, status.storage) : [],
    ...status.offSite ? offSiteLines(status.offSite, now) : [],
    ...copyLines(status, now),
    integrityLine(status, now),
    ...folders.length === 0 ? ["No folder is backed up yet. Start with: larder add FOLDER"] : [],
    ...folders.flatMap((folder) => ["", ...folderLines(folder, now)]),
    // An older server sends none.
    ...(status.alerts ?? []).flatMap((alert) => ["", ...alertLines(alert, now)]),
  ];
}

function alertLines({ id, type, since, text }: Alert, now: number): string[] {
  return [`Alert ${id}: ${type}, since ${moment(since, now)}`, `  ${withLocalTimes(text)}`];
}

function storageLines(originalBytes: number, storage: Storage): string[] {
  const { storedBytes, hotBytes, coldBytes, freeBytes } = storage;
  return [
    `  original ${formatSize(originalBytes)}, stored ${formatSize(storedBytes)} ` +
    `(${formatSize(hotBytes)} hot, ${formatSize(coldBytes)} cold), ${formatSize(freeBytes)} free`,
    `  deduplication saved ${formatSize(storage.savedByDeduplication)}, ` +
    `compression saved ${formatSize(storage.savedByCompression)}`,
  ];
}

function offSiteLines(offSite: OffSiteStatus, now: number): string[] {
  const { url, behindSince, waitingBytes, problem } = offSite;
  const lag = behindSince
    ? `lags since ${moment(behindSince, now)}, with ${formatSize(waitingBytes)} to go`
    : "has everything";
  return [
    `  the off-site copy in ${url} ${lag}`,
    ...problem ? [`  ${withLocalTimes(problem.message)}`] : [],
  ];
}

/** An older server says nothing of them. */
function copyLines({ copies, damagedVersions, mirrors }: Status, now: number): string[] {
  if (copies === undefined) return [];
  const advice = mirrors?.length === 0
    ? "; for a second one, start the server with --mirror DIR"
    : "";
  return [
    `  ${counted(copies, "copy", "copies")}${advice}`,
    ...(mirrors ?? []).flatMap((each) => mirrorLines(each, damagedVersions > 0, now)),
  ];
}

function mirrorLines(mirror: MirrorStatus, hasDamage: boolean, now: number): string[] {
  const { url, needsKey, wholeUntil, behindSince, awaySince, sharesDisk, problem } = mirror;
  const reach = wholeUntil === null
    ? "is not whole yet"
    : behindSince === null
    ? `${problem ? "had" : "has"} everything${hasDamage ? " that the server has" : ""}${
      problem ? " when it last worked" : ""
    }`
    : `is whole up to ${moment(wholeUntil, now)}`;
  return [
    `  the mirror in ${url} ${reach}; it needs ${needsKey ? "the key" : "no key"}`,
    ...sharesDisk ? ["    It is on the same disk as the server's data."] : [],
    ...problem
      ? [
        `    ${withLocalTimes(problem.message)}${
          awaySince ? ` It was last seen ${moment(awaySince, now)}.` : ""
        }`,
      ]
      : [],
  ];
}

function integrityLine({ damagedVersions, lastScrub }: Status, now: number): string {
  const damage = damagedVersions > 0
    ? `${counted(damagedVersions, "damaged version")}, which \`larder verify\` names`
    : "no damage known";
  const scrub = lastScrub ? `last scrub finished ${moment(lastScrub, now)}` : "not yet scrubbed";
  return `  ${damage}; ${scrub}`;
}

function folderLines(folder: FolderStatus, now: number): string[] {
  const { restorePoint, lastPass, leftOut, leftOutCount } = folder;
  const amount = `${counted(folder.files, "file")} (${formatSize(folder.bytes)})`;
  const unnamed = leftOutCount - leftOut.length;
  return [
    `${folder.path}, from ${folder.source} on ${folder.host}${
      folder.retired ? " (no longer backed up)" : ""
    }`,
    restorePoint
      ? `  ${amount} safe since ${moment(restorePoint, now)}`
      : `  ${amount} so far; the first pass has not finished`,
    ...lastPass ? [`  last checked ${moment(lastPass, now)}`] : [],
    ...leftOutCount > 0 ? [`  ${counted(leftOutCount, "path")} left out:`] : [],
    ...leftOut.map(({ path, reason }) => `    ${quoted(path)}: ${reason}`),
    ...unnamed > 0 ? [`    and ${counted(unnamed, "other")}`] : [],
  ];
}

function moment(time: string, now: number): string {
  return `${formatLocalTime(time)} (${formatDuration(Math.max(now - Date.parse(time), 0))} ago)`;
}

export async function runDismiss({ api, json }: ClientContext, id: string): Promise<void> {
  const alert = await api.dismiss(id);
  if (json) return void print(jsonLine(alert));
  const pin = alert.restorePoint
    ? ` The restore point ${
      formatZonedTime(alert.restorePoint)
    } stays pinned until \`larder unpin\`.`
    : "";
  print(printable(`Dismissed the ${alert.type} alert ${alert.id}.${pin}`));
}

export async function runTestAlert({ api, json }: ClientContext): Promise<void> {
  await api.sendTestAlert();
  print(json ? jsonLine({ sent: true }) : "The webhook took the test alert.");
}
