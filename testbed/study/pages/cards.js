// What the subject sees between clips: messages, questions and the form. All text goes in as text.

// After an answer, the next card waits until there has been no key press or tap for this long. Systems take two
// presses within 500 ms for a double click, whose second half must not answer the next question.
const QUIET_MS = 600;

export const main = document.querySelector("main");
export const words = JSON.parse(document.body.dataset.wording);
export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let quietAtMs = 0;

function noteInput() {
  if (performance.now() < quietAtMs) expectQuiet();
}

// Holds the next card back, as after an answer.
export function expectQuiet() {
  quietAtMs = performance.now() + QUIET_MS;
}

async function untilQuiet() {
  while (performance.now() < quietAtMs) await sleep(quietAtMs - performance.now());
}

window.addEventListener("pointerdown", noteInput, true);
window.addEventListener("keydown", (event) => {
  if (event.repeat) {
    // A held key answers once. In a text field it repeats as usual.
    if (!event.target.matches("input") || event.key === "Enter") event.preventDefault();
    return;
  }
  noteInput();
  const isShortcut = event.ctrlKey || event.altKey || event.metaKey;
  if (/^[1-5]$/.test(event.key) && !isShortcut) main.querySelector(`button[data-key="${event.key}"]`)?.click();
});

export function make(name, properties = {}, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children.filter(Boolean));
  return node;
}

export function setNotice(text) {
  document.getElementById("notice").textContent = text;
}

export function setWording(wording) {
  Object.assign(words, wording);
  document.title = words.title;
  document.documentElement.lang = words.language;
  document.documentElement.dir = /^(ar|fa|he|ur)\b/.test(words.language) ? "rtl" : "ltr";
}

// Shows a card with these nodes below its heading and text.
export async function show(heading, text, ...nodes) {
  await untilQuiet();
  const title = make("h1", { tabIndex: -1 }, heading);
  main.replaceChildren(make("div", { className: "card" }, title, text && make("p", {}, text), ...nodes));
  (main.querySelector("button.first") ?? title).focus();
}

// Shows a card, and gives the value of the button that is pressed. That one is marked, and all then do nothing more.
export function ask(heading, text, buttons) {
  return new Promise((resolve) => {
    const nodes = [];
    let isAnswered = false;
    for (const { label, value, kind = "first", key = "" } of buttons.filter(Boolean)) {
      const node = make("button", { className: kind }, key && make("b", {}, key), make("span", {}, label));
      node.dataset.key = key;
      node.onclick = () => {
        if (isAnswered) return;
        isAnswered = true;
        for (const other of nodes) other.setAttribute("aria-disabled", "true");
        node.setAttribute("aria-pressed", "true");
        expectQuiet();
        resolve(value);
      };
      nodes.push(node);
    }
    show(heading, text, ...nodes);
  });
}

// Shows a message until the subject goes on.
export function inform(text) {
  return ask(words.title, text, [{ label: words.next }]);
}

function fieldFor({ name, choices }) {
  if (!choices.length) return make("input", { name, maxLength: 500 });
  const options = ["", ...choices].map((choice) => new Option(choice, choice));
  return make("select", { name, required: true }, ...options);
}

// Shows the participant form, and gives the answers by name.
export async function fillIn(questions) {
  const fields = questions.map(fieldFor);
  const labels = questions.map(({ label }, number) => make("label", {}, label, fields[number]));
  const button = make("button", { className: "first" }, words.next);
  const welcome = [make("h1", {}, words.title), make("p", {}, words.welcome)];
  const form = make("form", { className: "card" }, ...welcome, ...labels, button);
  main.replaceChildren(form);
  (fields[0] ?? button).focus();
  await new Promise((resolve) => {
    form.onsubmit = (event) => {
      event.preventDefault();
      button.setAttribute("aria-disabled", "true");
      expectQuiet();
      resolve();
    };
  });
  return Object.fromEntries(fields.map((field) => [field.name, field.value]));
}
