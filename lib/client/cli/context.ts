import type { Command } from "commander";
import { stopSignal } from "../../system/program.ts";
import { defaultStateDirectory, userPath } from "../../system/user_folders.ts";
import { Api } from "../remote/api.ts";
import { Connection, type WireOptions } from "../remote/connection.ts";
import { endpointFinder, type EndpointFlags } from "../remote/endpoint.ts";

/** What every command starts from. */
export interface ClientContext {
  api: Api;
  /** Absolute. May not exist yet. */
  stateDirectory: string;
  json: boolean;
  /** Aborts at Ctrl-C, with an "interrupted" error as its reason. */
  signal: AbortSignal;
}

export interface GlobalFlags extends EndpointFlags, WireOptions {
  state?: string;
  json?: boolean;
}

/** Does not reach for the server yet, so a command can check its own arguments first. */
export function openContext(program: Command): ClientContext {
  const flags = program.opts<GlobalFlags>();
  const signal = stopSignal();
  const stateDirectory = stateDirectoryOf(flags.state);
  return {
    api: new Api(new Connection(endpointFinder(flags, stateDirectory), signal, flags)),
    stateDirectory,
    json: flags.json ?? false,
    signal,
  };
}

export function stateDirectoryOf(given: string | undefined): string {
  return given ? userPath(given) : defaultStateDirectory();
}
