/** Completion scripts for shells, made from a program's own commands and flags. */
import { Argument, type Command, type Option } from "commander";
import { examples, print } from "./program.ts";

interface Level {
  /** The words that lead to it, as in "token add". Empty for the program itself. */
  words: string;
  commands: Command[];
  options: Option[];
  /** What its first argument may be, if that is one of a few. */
  choices: string[];
}

const SHELLS = { bash, zsh, fish };

export function addCompletionCommand(program: Command): Command {
  const name = program.name();
  return program.command("completion").description("print completion for bash, zsh or fish")
    .addArgument(new Argument("<shell>").choices(Object.keys(SHELLS)))
    .addHelpText(
      "after",
      examples(
        `echo 'source <(${name} completion bash)' >> ~/.bashrc`,
        `echo 'source <(${name} completion zsh)' >> ~/.zshrc`,
        `${name} completion fish > ~/.config/fish/completions/${name}.fish`,
      ),
    )
    .action((shell: keyof typeof SHELLS) => void print(SHELLS[shell](name, levelsOf(program))));
}

function levelsOf(command: Command, words = "", inherited: Option[] = []): Level[] {
  const own = command.createHelp().visibleOptions(command);
  const options = [
    ...own,
    ...inherited.filter(({ long }) => !own.some((each) => each.long === long)),
  ];
  const commands = [...command.commands];
  const choices = command.registeredArguments.at(0)?.argChoices ?? [];
  return [
    { words, commands, options, choices },
    ...commands.flatMap((each) => levelsOf(each, `${words} ${each.name()}`.trim(), options)),
  ];
}

function quote(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

function functionFor(name: string): string {
  return `_${name.replaceAll("-", "_")}`;
}

/** A pattern for `case` that matches the words of each command. */
function commandPattern(levels: Level[]): string {
  return levels.slice(1).map(({ words }) => quote(` ${words}`)).join("|");
}

function flagsWithValue(levels: Level[]): Option[] {
  const all = levels.flatMap(({ options }) => options).filter(({ required }) => required);
  return [...new Map(all.map((option) => [option.long, option])).values()];
}

/** The arms of a `case` on the word before: a flag's choices, or else file names. */
function valueArms(levels: Level[], offer: (choices: string) => string, files: string): string {
  const options = flagsWithValue(levels);
  return [
    ...options.filter(({ argChoices }) => argChoices)
      .map(({ long, argChoices }) => `    ${long}) ${offer(argChoices!.join(" "))}; return ;;`),
    `    ${options.map(({ long }) => long).join("|")}) ${files}; return ;;`,
  ].join("\n");
}

function levelArms(levels: Level[], list: (items: [string, string][]) => string): string {
  return levels.map(({ words, commands, options, choices }) => {
    const names = list([
      ...commands.map((each): [string, string] => [each.name(), each.description()]),
      ...choices.map((each): [string, string] => [each, ""]),
    ]);
    const flags = list(options.map(({ long, description }) => [long!, description]));
    return `    ${quote(words && ` ${words}`)}) names=${names} flags=${flags} ;;`;
  }).join("\n");
}

function bash(name: string, levels: Level[]): string {
  const offer = (words: string): string => `COMPREPLY=($(compgen -W "${words}" -- "$current"))`;
  return `${functionFor(name)}() {
  local current=\${COMP_WORDS[COMP_CWORD]} command= word names flags
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    case "$command $word" in ${commandPattern(levels)}) command="$command $word" ;; esac
  done
  COMPREPLY=()
  case \${COMP_WORDS[COMP_CWORD-1]} in
${valueArms(levels, offer, ":")}
  esac
  case $command in
${levelArms(levels, (items) => quote(items.map(([word]) => word).join(" ")))}
  esac
  if [[ $current == -* ]]; then ${offer("$flags")}; else ${offer("$names")}; fi
}
complete -o default -F ${functionFor(name)} ${name}`;
}

function zsh(name: string, levels: Level[]): string {
  const own = functionFor(name);
  const described = (items: [string, string][]): string =>
    `(${items.map(([word, text]) => quote(text ? `${word}:${text}` : word)).join(" ")})`;
  return `#compdef ${name}
${own}() {
  local command= word
  local -a names flags
  for word in "\${(@)words[2,CURRENT-1]}"; do
    case "$command $word" in ${commandPattern(levels)}) command="$command $word" ;; esac
  done
  case \${words[CURRENT-1]} in
${valueArms(levels, (choices) => `compadd ${choices}`, "_files")}
  esac
  case $command in
${levelArms(levels, described)}
  esac
  if [[ $PREFIX == -* ]]; then _describe flag flags
  elif (( $#names )); then _describe command names
  else _files; fi
}
if [[ $funcstack[1] == _${name} ]]; then ${own} "$@"
else
  (( $+functions[compdef] )) || { autoload -U compinit && compinit }
  compdef ${own} ${name}
fi`;
}

function fish(name: string, levels: Level[]): string {
  const own = `_${functionFor(name)}_is_in`;
  const text = (value: string): string => `'${value.replace(/[\\']/g, "\\$&")}'`;
  const lines = levels.flatMap(({ words, commands, options, choices }) => {
    const start = `complete -c ${name} -n "${own} ${text(words && ` ${words}`)}"`;
    return [
      ...commands.map((each) => `${start} -f -a ${each.name()} -d ${text(each.description())}`),
      ...choices.length > 0 ? [`${start} -f -a ${text(choices.join(" "))}`] : [],
      ...options.map(({ long, required, argChoices, description }) => {
        const value = argChoices ? ` -x -a ${text(argChoices.join(" "))}` : required ? " -r" : "";
        return `${start} -l ${long!.slice(2)}${value} -d ${text(description)}`;
      }),
    ];
  });
  return `function ${own}
  set -l command ''
  for word in (commandline -opc)[2..-1]
    if contains -- "$command $word" ${
    levels.slice(1).map(({ words }) => text(` ${words}`)).join(" ")
  }
      set command "$command $word"
    end
  end
  test "$command" = "$argv[1]"
end
${lines.join("\n")}`;
}
