/** Comparing what was typed with the names that there are. */

/** One spelling for all that differ only in case or in how accents are composed. */
export function fold(text: string): string {
  return text.normalize("NFD").toLowerCase().toUpperCase().toLowerCase().replaceAll("ς", "σ")
    .normalize("NFC");
}

/** The one that was most likely meant, if any is close. */
export function nearest(typed: string, names: string[]): string | undefined {
  const wanted = fold(typed);
  let [best, most]: [string | undefined, number] = [
    undefined,
    wanted.length < 3 ? 0 : wanted.length < 6 ? 1 : 2,
  ];
  for (const name of names) {
    const folded = fold(name);
    if (folded === wanted) return name;
    if (most < 1 || Math.abs(folded.length - wanted.length) > most) continue;
    const distance = editDistance(wanted, folded, most);
    if (distance <= most) [best, most] = [name, distance - 1];
  }
  return best;
}

/** Swapping two neighbours counts as one edit. It gives up once the result must be above `most`. */
function editDistance(a: string, b: string, most: number): number {
  let [before, above] = [[0], Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 0; i < a.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      const swap = a[i] === b[j - 1] && a[i - 1] === b[j] ? before[j - 1] + 1 : Infinity;
      row.push(Math.min(row[j] + 1, above[j + 1] + 1, above[j] + (a[i] === b[j] ? 0 : 1), swap));
    }
    if (Math.min(...row) > most) return Infinity;
    [before, above] = [above, row];
  }
  return above[b.length];
}

export function isPattern(text: string): boolean {
  return /[*?]/.test(text);
}

/** `*` stands for any text and `?` for one character. Unlike a regular expression, it is never slow. */
export function matchesPattern(name: string, pattern: string): boolean {
  const [letters, marks] = [[...name], [...pattern]];
  let [at, mark] = [0, 0];
  // Only the last star is ever given more to match.
  let star: { at: number; mark: number } | undefined;
  while (at < letters.length) {
    if (marks[mark] === "*") star = { at, mark: ++mark };
    else if (marks[mark] === "?" || marks[mark] === letters[at]) [at, mark] = [at + 1, mark + 1];
    else if (star) [at, mark] = [++star.at, star.mark];
    else return false;
  }
  return marks.slice(mark).every((each) => each === "*");
}
