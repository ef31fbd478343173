import type { EntriesPage, Entry } from "../../core/protocol.ts";
import { awaitedLater } from "../../core/scheduling.ts";
import { Spool } from "../../system/spool.ts";

/**
 * Gives a listing's entries page by page, while the rest is fetched ahead to disk. So the work
 * starts at once, and `onListed` learns its whole size long before it is done.
 */
export async function* listAhead(
  first: EntriesPage,
  rest: AsyncIterable<EntriesPage>,
  onListed: (entries: Entry[]) => void,
): AsyncGenerator<Entry[]> {
  using spool = new Spool<Entry>();
  let arrival = Promise.withResolvers<void>();
  let isOver = false;
  const add = ({ entries }: EntriesPage): void => {
    onListed(entries);
    for (const entry of entries) spool.push(entry);
    arrival.resolve();
    arrival = Promise.withResolvers();
  };
  add(first);
  const fetching = awaitedLater((async () => {
    try {
      for await (const page of rest) {
        if (isOver) return;
        add(page);
      }
    } finally {
      isOver = true;
      arrival.resolve();
    }
  })());
  try {
    for (let given = 0; given < spool.length || !isOver;) {
      const entries = spool.pageFrom(given);
      given += entries.length;
      if (entries.length > 0) yield entries;
      else await arrival.promise;
    }
    await fetching;
  } finally {
    isOver = true;
  }
}
