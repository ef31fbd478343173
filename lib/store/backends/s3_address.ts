/** Where a bucket's objects are. */
export interface BucketName {
  bucket: string;
  /** Empty, or ending in `/`. */
  prefix: string;
}

export interface S3Credentials {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string;
}

export interface S3Address extends BucketName {
  region: string;
  /** AWS itself unless given. */
  endpoint?: string;
  /** Whether the bucket is the first part of the path, or of the host name. */
  style?: "path" | "virtual";
}

export function describeBucket({ bucket, prefix }: BucketName): string {
  return `s3://${bucket}/${prefix}`.slice(0, -1);
}

/** S3 signs the strict form of RFC 3986, and takes a bare `+` in a path for a space. */
function escape(text: string): string {
  return encodeURIComponent(text)
    .replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`);
}

/** Of the object with that name under the prefix, or with no name of the bucket itself. */
export function urlOf(
  address: S3Address,
  name?: string,
  query: Record<string, string> = {},
): string {
  const { bucket, endpoint, prefix, region } = address;
  const domain = region.startsWith("cn-") ? "amazonaws.com.cn" : "amazonaws.com";
  const url = new URL(endpoint ?? `https://s3.${region}.${domain}`);
  // AWS's certificate does not cover a bucket with a dot, and a host name has no capitals.
  const style = address.style ?? (endpoint || /[^a-z0-9-]/.test(bucket) ? "path" : "virtual");
  const host = style === "virtual" ? `${bucket}.${url.host}` : url.host;
  const key = name === undefined ? [] : (prefix + name).split("/");
  const path = [...style === "path" ? [bucket] : [], ...key].map(escape).join("/");
  const search = Object.entries(query).map((pair) => pair.map(escape).join("=")).join("&");
  const base = `${url.protocol}//${host}${url.pathname.replace(/\/+$/, "")}`;
  return `${base}/${path}${search && `?${search}`}`;
}
