/** The files that make up an SQLite database, as https://sqlite.org/fileformat2.html has them. */
import { Buffer } from "node:buffer";

/** What SQLite applies to the database beside it when that is opened. */
export const LOG_SUFFIXES = ["-wal", "-journal"];
/** An index of the write-ahead log, which the first program to open the database makes anew. */
export const INDEX_SUFFIX = "-shm";
const SIDE_SUFFIXES = [...LOG_SUFFIXES, INDEX_SUFFIX];

export const DATABASE_HEADER = Buffer.from("SQLite format 3\0");
/** Every page size is a multiple of it. */
const SMALLEST_PAGE = 512;

export function hasDatabaseSize({ size }: { size: number }): boolean {
  return size > 0 && size % SMALLEST_PAGE === 0;
}

export function sideFilesOf(database: string): string[] {
  return SIDE_SUFFIXES.map((suffix) => database + suffix);
}

/** The path of the database to which a file with this name would belong. */
export function databaseBeside(path: string): string | undefined {
  return /^(.*[^/])-(wal|journal|shm)$/s.exec(path)?.[1];
}
