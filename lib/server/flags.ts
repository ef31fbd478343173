/** Reads the server's settings from its flags, its variables and its config file. */
import { dirname } from "node:path";
import { type Command, Option } from "commander";
import { LarderError } from "../core/errors.ts";
import { quoted } from "../core/text.ts";
import { settingPath, userPath } from "../system/user_folders.ts";
import { readTypedFile } from "../system/typed_file.ts";
import { TypedJson } from "../system/typed_json.ts";
import { isLoopback } from "../system/network.ts";
import { type Setting, type Settings, TABLE } from "./settings.ts";
import { checkTlsSettings } from "./tls/credentials.ts";

/** Adds the server's flags to a command. `resolveSettings` reads them once it has parsed. */
export function addServerFlags(command: Command): Command {
  for (const setting of Object.values(TABLE)) command.addOption(optionOf(setting));
  return command
    .option("--config <file>", "read settings from a JSON file, which may hold comments")
    .addHelpText(
      "after",
      "\nEach server flag is also a variable, such as LARDER_COLD_AFTER, and a key in" +
        "\nthe config file. LARDER_ADMIN_TOKEN sets the admin token; otherwise one is made.",
    );
}

function optionOf(
  { name, argument, description, fallback, split, list }: Setting<unknown>,
): Option {
  if (argument === undefined) return new Option(`--${name}`, description);
  const suffix = fallback ? ` (default: ${fallback()})` : "";
  const option = new Option(`--${name} <${argument}>`, description + suffix);
  return split || list === "repeatable"
    ? option.argParser((text, before: string[] = []) => [...before, text])
    : option;
}

/** The settings of a parsed command or subcommand. Flag beats variable beats file. */
export function resolveSettings(
  command: Command,
  variables: Record<string, string> = Deno.env.toObject(),
): Settings {
  const flags = command.optsWithGlobals<Record<string, string | string[] | boolean | undefined>>();
  const typedConfig = String(flags.config ?? variables.LARDER_CONFIG ?? "");
  const config = typedConfig && userPath(typedConfig);
  const file = config ? readConfigFile(config) : new Map<string, string[]>();

  function valueOf(setting: Setting<unknown>): unknown {
    const { name } = setting;
    const attribute = optionOf(setting).attributeName();
    if (command.getOptionValueSourceWithGlobals(attribute) === "cli") {
      const texts = setting.argument ? [flags[attribute]].flat().map(String) : ["true"];
      return parseFrom(`--${name}`, setting, texts, settingPath);
    }
    const variable = `LARDER_${name.toUpperCase().replaceAll("-", "_")}`;
    const text = variables[variable];
    if (text) return parseFrom(variable, setting, setting.split?.(text) ?? [text], settingPath);
    const written = file.get(name);
    if (written === undefined) {
      return setting.fallback && setting.parse(setting.fallback(), userPath);
    }
    const besideFile = (path: string): string => settingPath(path, dirname(config));
    return parseFrom(`"${name}" in ${quoted(config)}`, setting, written, besideFile);
  }

  const values = Object.entries(TABLE).map(([key, setting]) => [key, valueOf(setting)]);
  const settings: Settings = {
    ...Object.fromEntries(values),
    adminToken: variables.LARDER_ADMIN_TOKEN || undefined,
    tlsKeyPassword: variables.LARDER_TLS_KEY_PASSWORD || undefined,
  };
  checkTlsSettings(settings);
  if (settings.noAuth && !isLoopback(settings.host)) {
    throw new LarderError(
      "usage",
      `--no-auth would open every backup to all who can reach ${quoted(settings.host)}.`,
      "Leave out --no-auth, or listen on a loopback address with --host 127.0.0.1.",
    );
  }
  return settings;
}

/** The values by name, as the texts that flags would carry. */
function readConfigFile(path: string): Map<string, string[]> {
  const json = new TypedJson(path, readTypedFile(path, "the config file"));
  const settings: Setting<unknown>[] = Object.values(TABLE);
  const names = settings.map(({ name }) => name);
  const fields = json.root && json.fields(json.root, names, '{ "port": 9090 }');
  return new Map(settings.flatMap(({ name, split, list }) => {
    const value = fields?.get(name);
    return value ? [[name, json.texts(value, Boolean(split || list))]] : [];
  }));
}

function parseFrom(
  source: string,
  setting: Setting<unknown>,
  texts: string[],
  locate: (path: string) => string,
): unknown {
  try {
    if (setting.split) return texts.flatMap((text) => setting.parse(text, locate));
    return texts.length === 0 ? undefined : setting.parse(texts.join(","), locate);
  } catch (error) {
    if (!(error instanceof LarderError)) throw error;
    throw new LarderError("usage", `${source}: ${error.message}`, error.hint);
  }
}
