// Builds elements. Strings only ever become text nodes, so a title cannot become markup.

const NOTICE_MS = { note: 8_000, error: 20_000 };

export const byId = (id) => document.getElementById(id);

/** An element from "tag.class.class", its attributes and `on...` listeners, and its children. */
export function make(kind, attributes = {}, ...children) {
  const [tag, ...classes] = kind.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, ...children);
}

/** Replace the children of an element, leaving out any that are false, null or empty. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat().filter(Boolean));
  return element;
}

/** Lay an element over the stretch from `start` to `end`, as shares of its parent's width. */
export function stretch(element, start, end) {
  element.style.left = `${100 * start}%`;
  element.style.width = `${100 * (end - start)}%`;
  return element;
}

/** Remove a notice after a while, but not from under the pointer or the focus. Returns it. */
export function expiring(notice, kind = "note") {
  const expire = () => (notice.matches(":hover, :focus-within") ? expiring(notice) : notice.remove());
  setTimeout(expire, NOTICE_MS[kind]);
  return notice;
}

/** Show a message at the top of the page for a while. */
export function notify(text, kind = "error") {
  const notices = byId("notices");
  for (const earlier of notices.querySelectorAll("span")) {
    if (earlier.textContent === text) earlier.parentElement.remove();
  }
  const dismiss = make("button", { onclick: () => notice.remove() }, "Dismiss");
  const notice = make(`p.notice.${kind}`, {}, make("span", {}, text), dismiss);
  notices.append(expiring(notice, kind));
  if (notices.children.length > 3) notices.firstChild.remove();
}

/** Have the browser save a text or a Blob as a file of that name. */
export function save(name, content) {
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  make("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
