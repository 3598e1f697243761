// Sends the console's forms to the API, and keeps its pages current. The templates use these attributes:
//   data-call="METHOD /path"  on a form, sends it there; on a button, sends the form there and only shows the answer
//   data-preview              shows a dry run first; with "if-any", only if the change has consequences
//   data-confirm, data-then   a question to ask before sending, and a page to open afterwards
//   data-live                 on an element with an id, reloads it from the server every few seconds
//   data-kept                 on a checkbox, keeps its tick through such a reload
import { agreeTo } from "./preview.js";

const REFRESH_MS = 2500;
const TOAST_MS = 6000;
const csrf = document.querySelector("meta[name=csrf]").content;
const served = new WeakMap(); // each part as the server last sent it
let toastTimer;
let latestRefresh = 0;

function toast(text, bad = false) {
  const box = document.getElementById("toast");
  box.textContent = text;
  box.className = bad ? "bad" : "";
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (box.textContent = ""), bad ? 3 * TOAST_MS : TOAST_MS);
}

// Splits "name = value", or two cells pasted from a spreadsheet. A lone name gets an empty value, which the server refuses.
function pair(line) {
  const [, name, value] = line.trim().match(/^([^\s=,;]*)[\s=,;]*(.*)$/);
  return [name, value];
}

function valueOf(field) {
  if (field.type === "checkbox") return field.checked;
  if ("pairs" in field.dataset) return Object.fromEntries(field.value.split("\n").filter((line) => line.trim()).map(pair));
  if (field.value === "") return null;
  if ("list" in field.dataset) return field.value.split(field.dataset.list === "names" ? /\s*[,;]\s*/ : /[\s,;]+/).filter(Boolean);
  const numeric = field.type === "number" || "number" in field.dataset;
  return numeric ? Number((field.value * (field.dataset.scale ?? 1)).toPrecision(12)) : field.value;
}

function valuesOf(form) {
  const values = {};
  for (const field of [...form.elements].filter((element) => element.name)) {
    if (field.type === "checkbox" && "list" in field.dataset) {
      values[field.name] = [...(values[field.name] ?? []), ...(field.checked ? [field.value] : [])];
    } else {
      values[field.name] = valueOf(field);
    }
  }
  return values;
}

const filled = (template, values) => template.replace(/\{(\w+)\}/g, (_, name) => encodeURIComponent(values[name]));

function request(form, call, dryRun = false, answers = {}) {
  const [method, path] = call.split(" ");
  const values = valuesOf(form);
  const headers = { "X-CSRF-Token": csrf };
  let body;
  if (form.querySelector("[type=file]")) {
    body = new FormData();
    for (const [name, value] of new FormData(form)) if (value.name ?? value) body.append(name, value);
    if (Object.keys(answers).length) body.append("names", JSON.stringify(answers));
  } else {
    headers["Content-Type"] = "application/json";
    body = JSON.stringify(values, (name, value) => (name && path.includes(`{${name}}`) ? undefined : value));
  }
  const query = dryRun ? `${path.includes("?") ? "&" : "?"}dry_run=true` : "";
  return fetch(`/api/v1${filled(path, values)}${query}`, { method, headers, body });
}

// Replaces the field keys in an error from the API by the form's labels.
function withLabels(form, text) {
  const labelOf = (name) => form.elements.namedItem(name)?.labels?.[0]?.firstChild.textContent.trim();
  return text.replace(/\b(\w+)(?:\.\d+)?: /g, (whole, name) => (labelOf(name) ? `${labelOf(name)}: ` : whole));
}

function showProblem(form, detail) {
  const text = withLabels(form, detail);
  if (!form.querySelector(".fields, label") || !form.isConnected) return toast(text, true);
  showNotice(form, text, "bad");
}

function showNotice(form, text, tone = "") {
  const notice = Object.assign(document.createElement("p"), { className: `notice ${tone}`, textContent: text, role: "alert" });
  form.append(notice);
  notice.scrollIntoView({ block: "nearest" });
}

async function submit(form, button) {
  if (form.ariaBusy || (form.dataset.confirm && !confirm(form.dataset.confirm))) return;
  form.querySelector("[role=alert]")?.remove();
  form.ariaBusy = "true";
  const send = async (...how) => {
    const response = await request(form, button?.dataset.call ?? form.dataset.call, ...how).catch(() => null);
    return [response, (await response?.json().catch(() => null)) ?? { detail: "The service did not answer. Check whether it was done." }];
  };
  let [response, answer] = await send("preview" in form.dataset);
  if (response?.ok && answer.dry_run) {
    const isTrivial = form.dataset.preview === "if-any" && !answer.consequences.length;
    const tryWith = async (answers) => (await send(true, answers))[1];
    const answers = isTrivial ? {} : await agreeTo(answer, tryWith);
    if (!answers) return (form.ariaBusy = null);
    [response, answer] = await send(false, answers);
  }
  form.ariaBusy = null;
  if (response?.status === 401) return location.reload();
  if (!response?.ok) {
    showProblem(form, answer.detail);
    return refresh();
  }
  if (button?.dataset.call) return showNotice(form, answer.message);
  if (form.dataset.then) return location.assign(filled(form.dataset.then, { ...valuesOf(form), ...answer }));
  form.closest("dialog")?.close();
  if (form.dataset.call.startsWith("POST")) form.reset();
  else for (const option of form.querySelectorAll("option")) option.defaultSelected = option.selected;
  if (answer.secret) {
    const dialog = document.getElementById("secret");
    dialog.querySelector("p").textContent = answer.message;
    dialog.querySelector("input").value = answer.secret;
    dialog.showModal();
    dialog.querySelector("input").select();
  } else {
    toast(answer.message ?? `${answer.vehicle_name}: ${answer.note}`);
    button?.focus();
  }
  return refresh();
}

function isBeingEdited(part) {
  const changed = (field) =>
    field.matches("option")
      ? field.defaultSelected && !field.selected
      : field.checked !== field.defaultChecked || (field.type === "text" && field.value !== field.defaultValue);
  return part.querySelector("dialog[open], details[open], [aria-busy], button:active, input[type=text]:focus, input:not([type]):focus, select:focus")
    || [...part.querySelectorAll("input:not([data-kept]), option")].some(changed);
}

// Replaces a live part, and keeps the focus on the same control. If that control is gone, the element around it
// gets the focus, so that Enter cannot hit another button.
function replace(part, fresh) {
  const focused = part.contains(document.activeElement) ? document.activeElement : null;
  const nameOf = (element) => element.ariaLabel ?? element.textContent;
  const holder = focused?.closest("[id]:not(form, button)").id;
  served.set(fresh, fresh.innerHTML);
  const ticked = [...part.querySelectorAll("[data-kept]:checked")].map(({ id }) => id);
  part.replaceWith(fresh);
  for (const box of fresh.querySelectorAll("[data-kept]")) box.checked = ticked.includes(box.id);
  if (!focused) return;
  const scope = document.getElementById(holder) ?? fresh;
  const same = [...scope.querySelectorAll(focused.tagName)].find((element) => nameOf(element) === nameOf(focused));
  if (!same) scope.tabIndex = -1;
  (same ?? scope).focus({ preventScroll: true });
}

async function refresh() {
  if (!document.querySelector("[data-live]")) return;
  const turn = ++latestRefresh;
  const response = await fetch(location.href).catch(() => null);
  const text = await response?.text().catch(() => null);
  if (turn !== latestRefresh) return;
  if (response?.redirected) return location.reload();
  document.getElementById("offline").hidden = Boolean(response?.ok && text);
  if (!response?.ok || !text) return;
  const page = new DOMParser().parseFromString(text, "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (fresh && fresh.innerHTML !== served.get(part) && !isBeingEdited(part)) replace(part, fresh);
  }
}

async function keepCurrent() {
  if (!document.hidden) await refresh();
  setTimeout(keepCurrent, REFRESH_MS);
}

document.addEventListener("submit", (event) => {
  if (!event.target.dataset.call || event.submitter?.formMethod === "dialog") return;
  event.preventDefault();
  submit(event.target, event.submitter);
});
document.addEventListener("click", ({ target }) => {
  document.getElementById(target.dataset.opens)?.showModal();
  if ("prints" in target.dataset) print();
});
for (const part of document.querySelectorAll("[data-live]")) served.set(part, part.innerHTML);
setTimeout(keepCurrent, REFRESH_MS);
