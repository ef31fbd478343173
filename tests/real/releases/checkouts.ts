import { PROJECT } from "../../support/processes.ts";
import { run } from "../outside.ts";

/** One commit for each released format. */
export const RELEASES = ["ab0f906"];

/** Gives the folder into which it has put a commit of this repository. */
export async function checkOut(scratch, commit) {
  const folder = scratch.mkdir(commit);
  await run(scratch, "git", "-C", PROJECT, "archive", "--output", `${folder}.tar`, commit);
  await run(scratch, "tar", "-xf", `${folder}.tar`, "-C", folder);
  return folder;
}
