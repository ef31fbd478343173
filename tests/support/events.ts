import assert from "node:assert/strict";

/** Reads server-sent events from a response. */
export class EventReader {
  #text = "";
  #reader;
  /** What a browser would send as Last-Event-ID. */
  lastId = "";

  constructor(response: Response) {
    assert.equal(response.status, 200);
    assert.equal(response.headers.get("content-type"), "text/event-stream");
    this.#reader = response.body!.pipeThrough(new TextDecoderStream()).getReader();
  }

  /** For a stream with nothing to catch up on: waits for its first heartbeat. */
  static async of(response: Response): Promise<EventReader> {
    const reader = new EventReader(response);
    assert.match((await reader.block())!, /^: heartbeat\n/);
    return reader;
  }

  /** The next message as it was sent, or nothing at the end of the stream. */
  async block(): Promise<string | undefined> {
    while (!this.#text.includes("\n\n")) {
      const { value, done } = await this.#reader.read();
      if (done) return undefined;
      this.#text += value;
    }
    const [block] = this.#text.split("\n\n", 1);
    this.#text = this.#text.slice(block.length + 2);
    this.lastId = /^id: (.*)$/m.exec(block)?.[1] ?? this.lastId;
    return block;
  }

  /** The next event, or the next of one type. */
  async next(wanted?: string) {
    while (true) {
      const block = await this.block();
      assert.ok(block, "the stream ended");
      const [, type, data] = /\nevent: (\w+)\ndata: ([^\n\r]*)$/.exec(block) ?? [];
      if (type && type === (wanted ?? type)) return { type, data: JSON.parse(data) };
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#reader.cancel();
  }
}
