// Small helpers. Elements are built from text nodes only, so nothing from a file is ever read as HTML.

export const $ = (id) => document.getElementById(id);

export function el(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node[name] = value;
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

// Relative, so that the page works under any prefix of a reverse proxy.
export function url(path, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value)).toString();
  return query ? `${path}?${query.replaceAll("%3A", ":")}` : path;
}

export async function ask(path, parameters) {
  const response = await fetch(url(path, parameters), { signal: AbortSignal.timeout(20000) });
  const body = await response.json();
  if (body.error) throw Object.assign(new Error(body.error), { answered: true });
  return body;
}

export const seconds = (time) => Date.parse(time) / 1000;
export const iso = (time) => new Date(time * 1000).toISOString().replace(/\.\d+Z$/, "Z");
export const readable = (time) => time.replace("T", " ").replace("Z", "");
export const clockTime = (time) => time.slice(11, time.endsWith(":00Z") ? 16 : 19);

export function duration(total) {
  const units = [[86400, "days"], [3600, "h"], [60, "min"]];
  const [size, name] = units.find(([size]) => total >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.round(total / size))} ${name}`;
}

// Redraws only on a change, so that focus, selection and an open list survive a refresh.
export function fill(node, ...children) {
  const drawn = el("div", {}, ...children);
  if (drawn.innerHTML !== node.innerHTML) node.replaceChildren(...drawn.childNodes);
}
