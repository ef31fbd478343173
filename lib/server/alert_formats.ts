/** An alert as each kind of webhook wants it. File names in it must stay text in every one. */
import { LarderError } from "../core/errors.ts";
import type { Alert } from "../core/protocol.ts";
import { quoted } from "../core/text.ts";

/** An alert, or the message that tries the webhook. */
export type Notification = Omit<Alert, "type"> & { type: Alert["type"] | "test" };

export interface WebhookRequest {
  headers: Record<string, string>;
  body: string;
}

/** Discord refuses more than 2,000 characters. */
const MAX_DISCORD_LENGTH = 1900;
/** ntfy turns more than 4,096 bytes into an attachment. Teams and Google Chat take far more. */
const MAX_MESSAGE_BYTES = 4000;

const ZERO_WIDTH_SPACE = "\u200B";

function json(value: object): WebhookRequest {
  return { headers: { "Content-Type": "application/json" }, body: JSON.stringify(value) };
}

function shortened(text: string): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(MAX_MESSAGE_BYTES)).read);
}

/** Chats make no link or mention of what stands in a code block, so the text must not leave it. */
function codeBlock(text: string): string {
  return `\`\`\`\n${text.replaceAll("```", `\`${ZERO_WIDTH_SPACE}`.repeat(3))}\n\`\`\``;
}

export const ALERT_FORMATS = {
  /** For programs, Slack and Discord. */
  json(alert: Notification): WebhookRequest {
    const text = `Larder: ${alert.text}`;
    return json({
      ...alert,
      // Slack reads its <…> markup even in a code block.
      text: codeBlock(
        text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;"),
      ),
      content: codeBlock(text.slice(0, MAX_DISCORD_LENGTH).toWellFormed()),
      allowed_mentions: { parse: [] },
    });
  },

  /** A topic shows the body as it is. */
  ntfy: ({ type, text }: Notification): WebhookRequest => ({
    headers: { "Content-Type": "text/plain; charset=utf-8", "Title": `Larder: ${type}` },
    body: shortened(text),
  }),

  /** A workflow posts Adaptive Cards. Unlike a `TextBlock`, a `TextRun` is not read as Markdown. */
  teams: ({ text }: Notification): WebhookRequest =>
    json({
      type: "message",
      attachments: [{
        contentType: "application/vnd.microsoft.card.adaptive",
        content: {
          type: "AdaptiveCard",
          version: "1.2",
          body: [{
            type: "RichTextBlock",
            inlines: [{ type: "TextRun", text: `Larder: ${shortened(text)}` }],
          }],
        },
      }],
    }),

  /** It refuses any field that it does not know, and has no escape for `<users/all>`. */
  "google-chat": ({ text }: Notification): WebhookRequest =>
    json({ text: codeBlock(`Larder: ${shortened(text).replaceAll("<", `<${ZERO_WIDTH_SPACE}`)}`) }),
};

export type AlertFormat = keyof typeof ALERT_FORMATS;

export function parseAlertFormat(text: string): AlertFormat {
  const name = text.trim().toLowerCase().replace(/[\s_]+/g, "-");
  if (Object.hasOwn(ALERT_FORMATS, name)) return name as AlertFormat;
  throw new LarderError(
    "usage",
    `${quoted(text)} is no format for alerts.`,
    "Write ntfy, teams or google-chat. For Slack, Discord and programs, write json.",
  );
}
