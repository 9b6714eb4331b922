// Keeps what each view shows in the browser's history, so that reloading, Back and Forward work.
//
// An entry's state holds an object for each view that has something to remember.

let latest = history.state ?? {};
// A link to another view makes an entry without a state. It takes over that of the last one.
addEventListener("popstate", () => {
  if (history.state) latest = history.state;
  else history.replaceState(latest, "");
});
history.replaceState(latest, "");

export const recall = (view) => latest[view] ?? {};

/** Add `changes` to what the present entry holds for a view. */
export function remember(view, changes) {
  latest = { ...latest, [view]: { ...latest[view], ...changes } };
  history.replaceState(latest, "");
}

/** Make a new entry for a view, like the present one, to which Back returns. */
export function addEntry(view) {
  history.pushState(latest, "", `#${view}`);
}
