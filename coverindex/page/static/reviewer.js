// The name under which this browser's decisions are recorded.

import { make } from "./dom.js";

const KEY = "coverindex reviewer";
let name = "";
try {
  name = localStorage.getItem(KEY) ?? "";
} catch {
  // A browser that stores nothing asks again after a reload.
}

export const reviewer = () => name.trim();

/** A box for the name. Enter leaves it, and calls `onenter`. */
export function nameBox(onenter = () => {}) {
  const oninput = ({ target }) => {
    name = target.value;
    for (const other of document.querySelectorAll(".reviewer input")) other.value = name;
    try {
      localStorage.setItem(KEY, name);
    } catch {
      // As above.
    }
  };
  const onkeydown = (event) => {
    if (event.key !== "Enter") return;
    event.target.blur();
    onenter();
  };
  const input = make("input", { value: name, maxlength: 100, autocomplete: "name", oninput, onkeydown });
  return make("label.reviewer", {}, "Your name", input);
}
