// Keeps the page current, but never while the operator is on a control or has ticked a risk.
const EVERY_MS = 2000;
const busy = () => document.querySelector("main :focus, main input:checked, main button:active");

setInterval(async () => {
  const response = await fetch("/").catch(() => null);
  if (!response?.ok) return;
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
  const shown = document.querySelector("main");
  if (!busy() && fresh.innerHTML !== shown.innerHTML) shown.replaceWith(fresh);
}, EVERY_MS);
