import { Buffer } from "node:buffer";
import { readBackError } from "../base/disk.ts";
import { isPackName } from "../formats/file_names.ts";
import type { Bucket } from "./bucket.ts";
import type { Inspection, RepairingBackend } from "./with_parity.ts";

/** A cold tier on its way from the local disk to a bucket. Each pack is read where it is. */
export class MigratingBackend implements RepairingBackend {
  /** `unmoved` has the sizes of the packs that are still local. */
  private constructor(
    private readonly local: RepairingBackend,
    readonly bucket: Bucket,
    private readonly unmoved: Map<string, number>,
  ) {}

  /** It does not touch the bucket. */
  static async open(local: RepairingBackend, bucket: Bucket): Promise<MigratingBackend> {
    const packs = [...await local.list()].filter(([name]) => isPackName(name, "cold"));
    return new MigratingBackend(local, bucket, new Map(packs));
  }

  get unmovedBytes(): number {
    return this.unmoved.values().reduce((sum, size) => sum + size, 0);
  }

  async list(): Promise<Map<string, number>> {
    // Taken first, or a pack that moves meanwhile would be in neither listing.
    const unmoved = [...this.unmoved];
    return new Map([...await this.bucket.list(), ...unmoved]);
  }

  put(name: string, bytes: Uint8Array): Promise<void> {
    return this.bucket.put(name, bytes);
  }

  async get(name: string, offset: number, length: number): Promise<Uint8Array> {
    try {
      if (this.unmoved.has(name)) return await this.local.get(name, offset, length);
    } catch (error) {
      if (this.unmoved.has(name)) throw error;
    }
    return await this.bucket.get(name, offset, length);
  }

  async remove(name: string): Promise<void> {
    if (this.unmoved.delete(name)) await this.local.remove(name);
    await this.bucket.remove(name);
  }

  inspect(name: string): Promise<Inspection> {
    return (this.unmoved.has(name) ? this.local : this.bucket).inspect(name);
  }

  mayRepair(name: string): boolean {
    return (this.unmoved.has(name) ? this.local : this.bucket).mayRepair(name);
  }

  /** A pack that is still local gets its parity as it moves. */
  unprotected(): string[] {
    return this.bucket.unprotected();
  }

  forget(name: string): void {
    this.bucket.forget(name);
  }

  /** Moves one pack: copy, read back, remove. False if none is left. */
  async movePack(): Promise<boolean> {
    const [next] = this.unmoved;
    if (!next) return false;
    const [name, size] = next;
    // One that cannot be read goes to the back, so that it does not hold up the others.
    this.unmoved.delete(name);
    this.unmoved.set(name, size);
    // Or the bucket's parity would vouch for damage that the local one can still repair.
    using inspection = await this.local.inspect(name);
    const bytes = await this.local.get(name, 0, inspection.size);
    await this.bucket.put(name, bytes);
    const copy = await this.bucket.readBack(name, bytes.length);
    if (Buffer.compare(bytes, copy) !== 0) throw readBackError(name);
    // Housekeeping may have removed the pack meanwhile.
    await (this.unmoved.delete(name) ? this.local : this.bucket).remove(name);
    return true;
  }
}
