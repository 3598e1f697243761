// The dialog that shows what a change would do, and asks about an import's names. Content is set as text, never as HTML.
const MOST_QUESTIONS = 50;
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);

function question({ name, taken_as: takenAs, vehicle, suggestions }) {
  const known = [...(takenAs === "spelling" ? [vehicle] : []), ...suggestions].map((id) => [id, `The same as ${id}`]);
  const select = element("select", { name });
  for (const [value, label] of [...known, ["+", "A new vehicle"], ["-", "Leave its rows out"]]) select.add(new Option(label, value));
  select.value = takenAs === "spelling" ? vehicle : "+";
  const label = element("label", { textContent: `“${name}” is` });
  label.append(select);
  return label;
}

// Resolves to the answers about names, or to null if the user goes back. Each answer repeats the dry run.
export function agreeTo(tried, tryWith) {
  const dialog = document.getElementById("preview");
  const isAmbiguous = (naming) => naming.taken_as === "spelling" || naming.suggestions.length > 0;
  const names = (tried.report?.names ?? []).toSorted((a, b) => isAmbiguous(b) - isAmbiguous(a)).slice(0, MOST_QUESTIONS);
  const answers = () => Object.fromEntries([...dialog.querySelectorAll("select")].map(({ name, value }) => [name, value]));
  const show = ({ consequences = [], message, detail, vehicle_name: name, note }) => {
    const lines = consequences.filter((line) => !names.some((naming) => line.startsWith(`"${naming.name}" is`)));
    dialog.querySelector("p").textContent = detail ?? message ?? `${name}: ${note}`;
    dialog.querySelector("ul").replaceChildren(...lines.map((textContent) => element("li", { textContent })));
  };
  let latest = 0;
  show(tried);
  dialog.querySelector(".questions").replaceChildren(...names.map(question));
  dialog.querySelector(".questions").onchange = async () => {
    const turn = ++latest;
    const again = await tryWith(answers());
    if (turn === latest && dialog.open) show(again);
  };
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "go" ? answers() : null), { once: true });
  });
}
