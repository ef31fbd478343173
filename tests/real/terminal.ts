/** Runs a user's commands on a terminal, which `script` provides. */
import { shellWord } from "../../lib/core/text.ts";

export const QUESTION = "y/N";

/** Types each answer once its prompt is there. */
export async function onTerminal(user, commands, answers = [], options = {}) {
  const screen = shellWord(user.scratch.path("screen"));
  const typing = answers.map(([prompt, answer], at) => {
    const count = answers.slice(0, at + 1).filter(([each]) => each === prompt).length;
    const isThere = `[ "$(grep -cs ${shellWord(prompt)} ${screen})" -ge ${count} ] 2>/dev/null`;
    return `until ${isThere} || [ -e ${screen}.ended ]; do sleep 0.05; done; echo ${
      shellWord(answer)
    };`;
  });
  const file = shellWord(user.scratch.write("typed.sh", commands));
  const script = `rm -f ${screen}*
    { ${typing.join(" ")} until [ -e ${screen}.ended ]; do sleep 0.05; done; } |
    { script -qfec "sh -e ${file}" ${screen} && status=0 || status=$?; touch ${screen}.ended; exit $status; }`;
  return await user.shell(script, options).finished();
}
