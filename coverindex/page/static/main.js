// Starts the page: its views, the keyboard, and dropping a file.

import { get } from "./api.js";
import { DecisionsView } from "./decisions.js";
import { byId, fill, notify } from "./dom.js";
import { GroupsView } from "./groups.js";
import { addEntry } from "./history.js";
import * as player from "./player.js";
import { SearchView } from "./queries.js";
import { QueueView } from "./queue.js";
import { TimelineView } from "./timeline.js";
import { counted } from "./wording.js";

const views = {
  search: new SearchView(byId("search-view"), (query) => enter("timeline").take(query)),
  timeline: new TimelineView(byId("timeline-view")),
  groups: new GroupsView(byId("groups-view")),
  decisions: new DecisionsView(byId("decisions-view")),
  queue: new QueueView(byId("queue-view")),
};
let view = null;

/** Show the view of that name, and return it. */
function enter(wanted) {
  const name = Object.hasOwn(views, wanted) ? wanted : "search";
  if (view === views[name]) return view;
  if (location.hash.slice(1) !== wanted) addEntry(name);
  view?.close?.();
  view = views[name];
  for (const other of Object.keys(views)) {
    byId(`${other}-view`).hidden = other !== name;
    document.querySelector(`nav [href="#${other}"]`).ariaCurrent = other === name ? "page" : null;
  }
  fill(byId("saved"));
  fill(byId("notices"));
  player.load(null);
  view.open();
  return view;
}

const pickingView = () => (view.picker ? view : enter("search"));
const mark = (kind) => () => view.list.mark(kind);

const ANYWHERE = {
  "?": () => byId("keys").showModal(),
  "/": () => pickingView().pickAnother(),
  ...Object.fromEntries(Object.keys(views).map((name, place) => [place + 1, () => enter(name)])),
};
const ON_A_PAIR = {
  " ": player.toggle,
  s: () => player.hear(),
  p: player.replay,
  r: () => view.rebase?.(),
  a: () => view.accept?.(),
  t: () => view.askForName?.(),
  y: mark("same"),
  n: mark("different"),
  u: mark("unsure"),
  delete: () => view.list.takeBack(),
  backspace: () => view.list.takeBack(),
};
// Only these repeat while they are held: a held Y must not decide on a whole list.
const MOVES = {
  j: () => view.list.step(1),
  k: () => view.list.step(-1),
  arrowdown: () => view.list.step(1),
  arrowup: () => view.list.step(-1),
  arrowleft: ({ shiftKey }) => player.skip(shiftKey ? -30 : -5),
  arrowright: ({ shiftKey }) => player.skip(shiftKey ? 30 : 5),
};

addEventListener("keydown", (event) => {
  const [key, { target }] = [event.key?.toLowerCase(), event];
  if (event.ctrlKey || event.metaKey || event.altKey || target.closest("dialog")) return;
  if (key === "escape") {
    if (!target.matches("input")) return view.progress.cancel();
    event.preventDefault(); // Or the browser would empty the box.
    return target.blur();
  }
  if (target.matches("input") || (key === " " && target.matches("button"))) return;
  const action = ANYWHERE[key] ?? (view.list.isShown && (ON_A_PAIR[key] ?? MOVES[key]));
  if (!action) return;
  event.preventDefault();
  if (!event.repeat || key in MOVES) action(event);
});

for (const button of byId("marks").querySelectorAll("button")) {
  const kind = button.dataset.mark;
  button.addEventListener("click", ({ detail }) => {
    // The second half of a double click would fall on the next pair, unheard.
    if (detail < 2) view.list.toggleMark(kind);
  });
}
// After a click with the mouse, Space should play, and not press that button again.
byId("player").addEventListener("click", (event) => {
  if (event.detail) view.list.chosen?.row.focus({ preventScroll: true });
});
// Where the player lies over the list, the chosen row is scrolled clear of it.
new ResizeObserver(([{ target }]) => {
  document.body.style.setProperty("--player-height", `${target.offsetHeight}px`);
  if (target.offsetLeft === 0) view.list.chosen?.row.scrollIntoView({ block: "nearest" });
}).observe(byId("player"));

addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.add("dropping");
});
addEventListener("dragleave", () => document.body.classList.remove("dropping"));
addEventListener("drop", (event) => {
  const { files } = event.dataTransfer;
  document.body.classList.remove("dropping");
  if (!files.length) return;
  event.preventDefault();
  if (files.length > 1) notify(`One file at a time: this is ${files[0].name}.`, "note");
  pickingView().take(files[0]);
});

addEventListener("unhandledrejection", ({ reason }) => notify(reason.message));
addEventListener("popstate", () => {
  const before = view;
  if (enter(location.hash.slice(1)) === before) view.restore?.();
});
byId("show-keys").addEventListener("click", ANYWHERE["?"]);
byId("close-keys").addEventListener("click", () => byId("keys").close());

enter(location.hash.slice(1));
const { name, tracks } = await get("index");
fill(byId("catalogue"), `${name} · ${counted(tracks, "track")}`);
document.title = `${name} · coverindex`;
