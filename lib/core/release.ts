import manifest from "../../deno.json" with { type: "json" };

export const RELEASE: string = manifest.version;
