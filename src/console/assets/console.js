// The server makes every page. This fetches one again when it may have changed, and changes only what differs, so that
// focus, typing and selections stay. It never makes markup of data.

const TYPING_PAUSE_MS = 200;

/** @type {[seconds: number, name: string][]} */
const UNITS = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];

/** @param {ParentNode} root */
function tellTimes(root) {
  for (const time of root.querySelectorAll("time")) {
    const ahead = (Date.parse(time.dateTime) - Date.now()) / 1000;
    const unit = UNITS.find(([seconds]) => Math.abs(ahead) >= seconds);
    const length = unit && `${Math.floor(Math.abs(ahead) / unit[0])} ${unit[1]}`;
    const words = length ? (ahead > 0 ? `in ${length}` : `${length} ago`) : "just now";
    if (!Number.isNaN(ahead) && time.textContent !== words) time.textContent = words;
  }
}

/** @param {Node} node */
function kindOf(node) {
  return node instanceof Element ? `${node.nodeName}#${node.id}` : node.nodeName;
}

/**
 * Makes `shown` like `wanted`. What the user has typed, ticked or opened is not in the markup, and so stays.
 * @param {Node} shown
 * @param {Node} wanted
 */
function morph(shown, wanted) {
  if (!(shown instanceof Element && wanted instanceof Element)) {
    if (shown.nodeValue !== wanted.nodeValue) shown.nodeValue = wanted.nodeValue;
    return;
  }
  for (const name of shown.getAttributeNames()) {
    if (!wanted.hasAttribute(name) && name !== "open") shown.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
  const spare = [...shown.childNodes];
  const children = [...wanted.childNodes].map((child) => {
    const at = spare.findIndex((old) => kindOf(old) === kindOf(child));
    const [old] = at < 0 ? [] : spare.splice(at, 1);
    if (old) morph(old, child);
    return old ?? child;
  });
  for (const old of spare) old.remove();
  children.forEach((child, at) => {
    if (shown.childNodes[at] !== child) shown.insertBefore(child, shown.childNodes[at] ?? null);
  });
}

/** @param {boolean} isOffline */
function showOffline(isOffline) {
  document.getElementById("offline")?.toggleAttribute("hidden", !isOffline);
}

let isFetching = false;
/** @type {(() => Promise<Response>) | undefined} */
let nextFetch;

/**
 * One fetch runs at a time, and of those that wait only the last.
 * @param {() => Promise<Response>} request
 */
async function update(request) {
  nextFetch = request;
  if (isFetching) return;
  isFetching = true;
  while (nextFetch) {
    const fetchPage = nextFetch;
    nextFetch = undefined;
    try {
      const page = new DOMParser().parseFromString(await (await fetchPage()).text(), "text/html");
      const [shown, wanted] = [document, page].map((side) => side.querySelector("main"));
      showOffline(!wanted);
      if (!shown || !wanted) continue;
      tellTimes(wanted);
      morph(shown, wanted);
      const [nav, wantedNav] = [document, page].map((side) => side.querySelector(".top nav"));
      if (nav && wantedNav) morph(nav, wantedNav);
      document.title = page.title;
    } catch {
      showOffline(true);
    }
  }
  isFetching = false;
}

function reload() {
  update(() => fetch(location.href, { headers: { "X-Update": "1" } }));
}

/** @type {EventSource | undefined} */
let changes;

// A browser opens six connections to a host, so a tab that is not seen gives its own up.
function followChanges() {
  changes?.close();
  const address = document.body.dataset.changes;
  if (!address || document.hidden) return;
  changes = new EventSource(address);
  changes.onmessage = reload;
  changes.onerror = reload;
}

/** @param {HTMLFormElement} form */
function fieldsOf(form) {
  return [...new FormData(form)].map(([name, value]) => [name, String(value)]);
}

/** @param {HTMLFormElement} form */
function follow(form) {
  if (form.matches("#filters")) {
    const query = new URLSearchParams(fieldsOf(form).filter(([, value]) => value)).toString();
    history.replaceState(null, "", location.pathname + (query && `?${query}`));
    reload();
  } else if (form.matches("#editor")) {
    update(() => fetch(location.href, { method: "POST", body: new URLSearchParams(fieldsOf(form)) }));
  }
}

/** @type {ReturnType<typeof setTimeout> | undefined} */
let typing;

document.addEventListener("input", ({ target }) => {
  if (!(target instanceof HTMLElement)) return;
  const form = target.closest("form");
  if (target instanceof HTMLInputElement && target.hasAttribute("data-all")) {
    for (const box of form?.querySelectorAll("input") ?? []) box.checked = target.checked && !box.disabled;
  }
  // Each namespace that is looked at costs a watch, so one that is being typed waits for Enter.
  if (!form || target.matches("input[name=ns]")) return;
  // A dry run holds only for what it was made of.
  document.querySelector("#outcome .good")?.remove();
  clearTimeout(typing);
  typing = setTimeout(() => follow(form), TYPING_PAUSE_MS);
});

document.addEventListener("submit", () => clearTimeout(typing));

/** @param {HTMLElement} button */
async function copy(button) {
  const label = button.textContent;
  await navigator.clipboard.writeText(document.getElementById(button.dataset.copy ?? "")?.textContent ?? "");
  if (label === "Copied") return;
  button.textContent = "Copied";
  setTimeout(() => {
    button.textContent = label;
  }, 1500);
}

/** @param {DOMStringMap} place */
function goTo({ field, line, column }) {
  const input = document.getElementById(field ?? "");
  if (!(input instanceof HTMLInputElement || input instanceof HTMLTextAreaElement)) return;
  const before = input.value.split("\n").slice(0, Number(line) - 1);
  const at = before.reduce((sum, text) => sum + text.length + 1, Number(column) - 1);
  input.focus();
  input.setSelectionRange(at, at);
}

function switchTheme() {
  const theme = getComputedStyle(document.documentElement).colorScheme;
  const isDark = theme === "dark" || (theme !== "light" && matchMedia("(prefers-color-scheme: dark)").matches);
  localStorage.theme = isDark ? "light" : "dark";
  document.documentElement.dataset.theme = localStorage.theme;
}

document.addEventListener("click", ({ target }) => {
  const button = target instanceof Element && target.closest("button");
  if (!button) return;
  if (button.dataset.copy) copy(button);
  if (button.dataset.line) goTo(button.dataset);
  if (button.id === "theme") switchTheme();
});

document.addEventListener("keydown", (event) => {
  const search = document.querySelector("input[type=search]");
  const isTyping = event.target instanceof Element && event.target.matches("input, textarea, select");
  if (event.key !== "/" || isTyping || !(search instanceof HTMLElement)) return;
  event.preventDefault();
  search.focus();
});

document.addEventListener("visibilitychange", followChanges);
document.addEventListener("DOMContentLoaded", () => {
  tellTimes(document);
  setInterval(() => tellTimes(document), 1000);
  followChanges();
});
if (localStorage.theme) document.documentElement.dataset.theme = localStorage.theme;
