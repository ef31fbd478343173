/** Small files of each kind that has a preview. */
import { Buffer } from "node:buffer";
import type { Page } from "../support/browser.ts";

/** Silence, as 16-bit stereo at 48 kHz. */
export function wav(seconds: number): Uint8Array {
  const file = Buffer.alloc(44 + seconds * 192_000);
  file.write("RIFF....WAVEfmt ");
  file.writeUInt32LE(file.length - 8, 4);
  // The format's length, PCM with two channels, samples and bytes a second, bytes and bits a sample.
  [16, 0x2_0001, 48_000, 192_000, 0x10_0004].forEach((n, i) => file.writeUInt32LE(n, 16 + 4 * i));
  file.write("data", 36);
  file.writeUInt32LE(file.length - 44, 40);
  return file;
}

/** Has the browser make a PNG 640 pixels wide, a PDF, and a WebM of 30 frames. */
export async function drawnMedia(page: Page) {
  await page.setContent("<h1>Plum jam</h1><canvas width=640 height=360></canvas>");
  const webm = await page.evaluate<string>(`(async () => {
    const canvas = document.querySelector("canvas");
    const pen = canvas.getContext("2d");
    const recorder = new MediaRecorder(canvas.captureStream(), { mimeType: "video/webm" });
    const recorded = new Promise((resolve) => recorder.ondataavailable = resolve);
    recorder.start();
    for (let frame = 0; frame < 30; frame++) {
      pen.fillStyle = "hsl(" + frame * 6 + " 50% 50%)";
      pen.fillRect(frame * 10, 0, 640, 360);
      await new Promise((resolve) => setTimeout(resolve, 50));
    }
    recorder.stop();
    return (await (await recorded).data.bytes()).toBase64();
  })()`);
  return {
    png: await page.locator("canvas").screenshot(),
    pdf: await page.pdf(),
    webm: Uint8Array.fromBase64(webm),
  };
}
