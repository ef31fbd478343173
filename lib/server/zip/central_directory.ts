/** The list that ends a ZIP, kept out of memory. The layouts are those of APPNOTE.TXT, 4.3. */
import { Buffer } from "node:buffer";
import { Database } from "../../system/sqlite.ts";

const RECORD_SIGNATURE = 0x02014b50;
const RECORD_BYTES = 46;
const MAX_16 = 0xFFFF;
const MAX_32 = 0xFFFFFFFF;

/** Joins the central directories of ZIPs whose entries were written end to end. */
export class CentralDirectory implements Disposable {
  /** A temporary database moves to a nameless file once it outgrows its cache of 2 MB. */
  readonly #spool = new Database("");
  #count = 0;
  #length = 0;

  constructor() {
    this.#spool.exec("CREATE TABLE pieces (bytes BLOB)");
  }

  /** Takes what followed the entries of one ZIP, and keeps the records in it. */
  add(ending: Buffer): void {
    let at = 0;
    for (; ending.readUint32LE(at) === RECORD_SIGNATURE; this.#count++) {
      const [name, extra, comment] = [28, 30, 32].map((field) => ending.readUint16LE(at + field));
      at += RECORD_BYTES + name + extra + comment;
    }
    this.#spool.run("INSERT INTO pieces VALUES (?)", ending.subarray(0, at));
    this.#length += at;
  }

  /** All the records and the end of the ZIP, for a directory that starts at `offset`. */
  *read(offset: number): Generator<Uint8Array> {
    for (let row = 1;; row++) {
      const bytes = this.#spool.value<Uint8Array>("SELECT bytes FROM pieces WHERE rowid = ?", row);
      if (!bytes) break;
      yield bytes;
    }
    const [count, length] = [this.#count, this.#length];
    if (count >= MAX_16 || offset + length >= MAX_32) yield zip64End(count, length, offset);
    const end = Buffer.alloc(22);
    end.writeUint32LE(0x06054b50, 0);
    for (const field of [8, 10]) end.writeUint16LE(Math.min(count, MAX_16), field);
    end.writeUint32LE(Math.min(length, MAX_32), 12);
    end.writeUint32LE(Math.min(offset, MAX_32), 16);
    yield end;
  }

  [Symbol.dispose](): void {
    this.#spool[Symbol.dispose]();
  }
}

/** The ZIP64 end record, and from byte 56 its locator. */
function zip64End(count: number, length: number, offset: number): Uint8Array {
  const end = Buffer.alloc(76);
  end.writeUint32LE(0x06064b50, 0);
  end.writeBigUint64LE(44n, 4);
  for (const version of [12, 14]) end.writeUint16LE(45, version);
  for (const field of [24, 32]) end.writeBigUint64LE(BigInt(count), field);
  end.writeBigUint64LE(BigInt(length), 40);
  end.writeBigUint64LE(BigInt(offset), 48);
  end.writeUint32LE(0x07064b50, 56);
  end.writeBigUint64LE(BigInt(offset + length), 64);
  end.writeUint32LE(1, 72);
  return end;
}
