// The mosaic: one frame, or a loop of them.

import { $, url } from "./common.js";

const FRAME_MS = 350;
const frames = new Map(); // address and version -> promise of { source } or { error }
let showing = "";

async function load(address) {
  try {
    // With this header the picture does not wait behind those that other programs ask for.
    const response = await fetch(address, { headers: { "X-Nmqfeed-Page": "1" }, signal: AbortSignal.timeout(60000) });
    if (response.ok) return { source: URL.createObjectURL(await response.blob()) };
    return { error: (await response.json()).error, passing: response.status >= 500 };
  } catch {
    return { error: "The picture cannot be fetched.", passing: true };
  }
}

function draw(frame, description) {
  $("picture").hidden = !frame.source;
  $("picture-note").textContent = frame.error ?? "";
  if (frame.source) Object.assign($("picture"), { src: frame.source, alt: description });
}

// `wanted` is a list of { time, version }. The version changes when more of that cycle has arrived.
export async function showPicture(choice, wanted) {
  const list = wanted.map(({ time, version }) => ({ time, address: url("picture.png", { ...choice, time }), version }));
  const keys = list.map(({ address, version }) => `${address} ${version}`);
  const mine = keys.join("\n");
  if (showing === mine) return;
  showing = mine;
  for (const [key, frame] of frames) {
    if (!keys.includes(key)) {
      frames.delete(key);
      frame.then(({ source }) => source && URL.revokeObjectURL(source));
    }
  }
  do {
    let drawn = 0;
    for (const [index, { time, address }] of list.entries()) {
      if (!frames.has(keys[index])) frames.set(keys[index], load(address));
      const frame = await frames.get(keys[index]);
      if (showing !== mine) return;
      if (frame.passing) {
        frames.delete(keys[index]);
        if (list.length === 1) showing = ""; // so that the next refresh tries again
      }
      const last = index === list.length - 1;
      if (frame.source || (last && !drawn)) draw(frame, `${choice.product}, valid ${time ?? "at the newest time"}`);
      drawn += Boolean(frame.source);
      if (list.length > 1 && (frame.source || last)) await new Promise((done) => setTimeout(done, last ? 4 * FRAME_MS : FRAME_MS));
      if (showing !== mine) return;
    }
  } while (list.length > 1);
}
