/** What every command needs: the server, and how to print. */
import type { Command } from "commander";
import { print, stopSignal } from "../../system/program.ts";
import { defaultStateDirectory, settingPath, userPath } from "../../system/user_folders.ts";
import type { FolderContext } from "../backup/folder.ts";
import { PLAIN_CODEC } from "../content/codec.ts";
import { parseServerUrl } from "../remote/address.ts";
import { Api } from "../remote/api.ts";
import { Connection, type WireOptions } from "../remote/connection.ts";
import { type Endpoint, endpointFinder, type EndpointFlags } from "../remote/endpoint.ts";
import { STDERR_REPORTER } from "./progress.ts";

/** JSON leaves these as they are, but a terminal or a reader of lines would act on them. */
const UNSAFE_IN_JSON = /[\x7f-\x9f\u2028\u2029\u202A-\u202E\u2066-\u2069]/g;

/** They say which server and which folders are meant. */
const REPEATED = {
  server: "--server",
  state: "--state",
  tokenFile: "--token-file",
  ca: "--ca",
  cert: "--cert",
  key: "--key",
};

export interface ClientContext extends FolderContext {
  json: boolean;
  /** The global flags that a command which is printed for the user needs too. */
  flagsToRepeat: string[];
}

export interface GlobalFlags extends EndpointFlags, WireOptions {
  state?: string;
  json?: boolean;
}

/** Does not reach for the server yet, so a command can check its own arguments first. */
export function openContext(command: Command): ClientContext {
  const [flags, signal] = [command.optsWithGlobals<GlobalFlags>(), stopSignal()];
  const context = contextFor(endpointFinder(flags, stateDirectoryOf(flags.state)), signal, flags);
  const flagsToRepeat = Object.entries(REPEATED).flatMap(([name, flag]) => {
    const value = flags[name as keyof typeof REPEATED];
    if (!value || command.getOptionValueSourceWithGlobals(name) !== "cli") return [];
    return [flag, name === "server" ? parseServerUrl(value) : userPath(value)];
  });
  return { ...context, flagsToRepeat };
}

/** The signal is to abort at Ctrl-C, with an "interrupted" error as its reason. */
export function contextFor(
  find: () => Endpoint,
  signal: AbortSignal,
  flags: GlobalFlags,
): ClientContext {
  const [codec, reporter] = [PLAIN_CODEC, STDERR_REPORTER];
  const api = new Api(new Connection(find, signal, { ...flags, log: reporter.log }), codec);
  const stateDirectory = stateDirectoryOf(flags.state);
  return {
    api,
    codec,
    reporter,
    signal,
    stateDirectory,
    json: flags.json ?? false,
    flagsToRepeat: [],
  };
}

export function stateDirectoryOf(given: string | undefined): string {
  return given ? settingPath(given) : defaultStateDirectory();
}

/** Prints a command's result: the value with `--json`, and otherwise the text. */
export function printResult({ json }: { json: boolean }, value: object, text: string): void {
  print(json ? jsonLine(value) : text);
}

export function jsonLine(value: object): string {
  return JSON.stringify(value).replace(
    UNSAFE_IN_JSON,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
