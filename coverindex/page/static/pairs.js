// A list of pairs to step through. The chosen one is in the player, and can be marked.

import { post } from "./api.js";
import { byId, fill, make, notify } from "./dom.js";
import * as player from "./player.js";
import { reviewer } from "./reviewer.js";
import { MARKS, changesOf, creditOf, titleOf, verdictOf } from "./wording.js";

let saving = Promise.resolve(); // Decisions are sent in the order in which they were made.
let unsaved = 0;
addEventListener("beforeunload", (event) => unsaved && event.preventDefault());

/** A pair's mark, counting one that is still being saved. */
const latestMark = (item) => (item.sent ?? item).mark;

/** Say why a key did nothing, after the messages of the decisions that are being saved. */
function say(text) {
  saving = saving.then(() => fill(byId("saved"), text));
}

/** The usual two lines of a row: a recording, and what the engine says of it. */
export function described(recording, evidence, lead = null) {
  const verdict = verdictOf(evidence);
  const shown = verdict.kind !== "unlikely";
  return [
    make("span.line", {}, lead, named(recording)),
    make(
      "span.line",
      {},
      make(`span.${verdict.kind}`, {}, verdict.label),
      make(shown ? "span" : "span.quiet", {}, ` · ${changesOf(evidence)}`),
    ),
  ];
}

/** A title with its artist. The id shows on hovering. */
export function named(recording) {
  const artist = recording.artist && make("bdi.quiet", {}, recording.artist);
  const title = make("bdi.title", {}, titleOf(recording));
  return make("span", { title: recording.name }, title, " ", artist);
}

export class PairList {
  /** Each has recordings `a` and `b`, its row's `lines`, and perhaps `evidence`, a `verdict` or a `heading`. */
  items = [];
  chosen = null;
  /** Called when the chosen pair or a mark changes, and once a decision is on disk. */
  onchange = () => {};
  onsaved = () => {};
  onchoose = () => {};
  /** If set, it is asked for the pair to go to after a mark, in place of the one below. */
  next = null;
  isAdvancing = false;
  #rows;
  #more;
  #loadMore = null;
  #loading = 0; // While rows are on their way, nobody can know which pair a key would mark.
  #marked = []; // Each pair that was marked here, with its mark before that, oldest first.
  #justMarked = false; // Whether the choice was last moved by a mark or an undo, not by the user.
  #pastEnd = false; // Whether the chosen pair was marked, and there was no next one to go to.
  #moves = 0;

  constructor(label, moreLabel = "Show more") {
    this.#rows = make("div.rows", { role: "listbox", "aria-label": label });
    this.#more = make("button.more", { hidden: true, onclick: () => this.#extend() }, moreLabel);
    this.element = make("div", {}, this.#rows, this.#more);
  }

  get isShown() {
    return this.items.length > 0 && this.element.offsetParent !== null;
  }

  /** Show `items`, and choose the one at `place`, if any. `loadMore` is to `append` further ones. */
  async show(items, loadMore = null, place = 0) {
    this.#loading += 1;
    await this.#fetchMarks(items.filter((item) => item.mark === undefined)).finally(() => {
      this.#loading -= 1;
    });
    this.items = [];
    fill(this.#rows);
    this.#add(items, loadMore);
    this.#marked = this.#marked.filter(({ item }) => items.includes(item));
    this.choose(items[Math.min(place, items.length - 1)] ?? null);
  }

  /** Add items at the end, and leave the choice where it is. */
  async append(items, loadMore) {
    const earlier = this.items;
    await this.#fetchMarks(items.filter((item) => item.mark === undefined));
    if (earlier !== this.items) return; // Another list is shown by now.
    this.#add(items, loadMore);
    this.#paint();
  }

  /** Take the player over, with marks that another view may have changed. */
  async resume() {
    this.choose(this.chosen, true);
    await this.#fetchMarks(this.items);
    this.#paint();
  }

  choose(item, again = false) {
    const changed = again || item !== this.chosen;
    this.chosen = item;
    this.#justMarked = this.#pastEnd = false;
    this.#moves += 1;
    this.#paint();
    if (this.element.offsetParent === null) return;
    if (changed) player.load(item);
    if (changed) this.onchoose();
    if (!document.activeElement.matches("input, select")) item?.row.focus({ preventScroll: true });
    if (item === this.items[0]) scrollTo(0, 0);
    else item?.row.scrollIntoView({ block: "nearest" });
  }

  step(by) {
    const next = this.items[this.items.indexOf(this.chosen) + by];
    if (next) this.choose(next);
    else if (by > 0) this.#extend();
    else if (this.chosen) this.choose(this.chosen);
  }

  /** Decide on the chosen pair, and go on to the next. */
  mark(mark) {
    const item = this.chosen;
    if (!item) return;
    if (item.isUnnamed) return say("Not marked: this music has no name yet. T gives it one.");
    if (this.#loading) return say("Not marked: more pairs are still loading.");
    if (this.#pastEnd) return say("Not marked: there is no next pair. Delete undoes the last mark.");
    this.#marked.push({ item, before: latestMark(item) });
    this.#save(item, mark, `Saved: ${MARKS[mark].toLowerCase()}`);
    if (this.next) this.#advance();
    else this.step(1);
    this.#justMarked = true;
    this.#pastEnd = this.chosen === item;
  }

  /** Decide on those of `items` that have no mark. The choice stays. */
  markAll(items, mark) {
    if (this.#loading) return say("Not marked: more pairs are still loading.");
    for (const item of items.filter((one) => !latestMark(one))) {
      this.#marked.push({ item, before: null });
      this.#save(item, mark, `Saved: ${MARKS[mark].toLowerCase()}`);
    }
    this.#justMarked = true;
  }

  /** Pair an item with another recording `b`, which it is the same work as, and keep the choice. */
  rename(item, b, lines) {
    Object.assign(item, { b, lines, mark: null, evidence: undefined, isUnnamed: false });
    this.#marked = this.#marked.filter((entry) => entry.item !== item);
    fill(item.row.firstChild, lines);
    this.choose(item, true);
    this.markAll([item], "same");
  }

  /** Show marks that others may have made. */
  setMarks(marks) {
    if (unsaved || this.items.every((item, place) => item.mark === marks[place])) return;
    this.items.forEach((item, place) => (item.mark = marks[place]));
    this.#paint();
  }

  /** As a click on a mark's button: set that mark, or take it back if the pair has it. */
  toggleMark(mark) {
    if (!this.chosen || this.#loading) return;
    this.#pastEnd = false;
    if (latestMark(this.chosen) === mark) this.#clearChosen();
    else this.mark(mark);
  }

  /** Take back the mark of a pair that the user has moved to, or else undo the last mark. */
  takeBack() {
    if (!this.#justMarked && this.chosen && latestMark(this.chosen)) return this.#clearChosen();
    if (!this.#marked.length) return say("There is no mark to take back.");
    const { item, before } = this.#marked.pop();
    this.#save(item, before, before ? `Back to ${MARKS[before].toLowerCase()}` : "Taken back");
    this.choose(item);
    this.#justMarked = true;
  }

  #clearChosen() {
    this.#marked = this.#marked.filter(({ item }) => item !== this.chosen);
    this.#save(this.chosen, null, "Taken back");
  }

  /** Send a mark, or null for none. It shows, with what is to be `said`, once it is on disk. */
  #save(item, mark, said) {
    const sent = (item.sent = { mark });
    unsaved += 1;
    fill(byId("saved"), "Saving…");
    saving = saving.then(async () => {
      try {
        // A pair that is marked at once has not yet been measured for the player.
        const { a, b, evidence = await this.#evidence(item) } = item;
        const { warnings } = await post("decisions", { a, b, mark, evidence, by: reviewer() });
        item.mark = mark;
        fill(byId("saved"), `${said}, for ${creditOf(b)}.`);
        for (const warning of warnings) notify(warning, "note");
        this.onsaved();
      } catch (error) {
        fill(byId("saved"), "Not saved.");
        notify(`The decision on ${creditOf(item.b)} was not saved. ${error.message}`);
        this.#marked = this.#marked.filter((entry) => entry.item !== item);
        if (this.items.includes(item)) this.choose(item);
      }
      if (item.sent === sent) item.sent = null;
      unsaved -= 1;
      this.#paint();
    });
  }

  async #evidence({ a, b }) {
    return (await post("pair", { a, b }).catch(() => null))?.evidence;
  }

  /** Load more pairs, and go on to the first of them unless the user has moved meanwhile. */
  async #extend() {
    if (!this.#loadMore || this.#loading) return;
    const [moves, place] = [this.#moves, this.items.length];
    this.#loading += 1;
    try {
      await this.#loadMore();
    } catch (error) {
      notify(error.message);
    }
    this.#loading -= 1;
    if (moves !== this.#moves || !this.items[place]) return;
    const justMarked = this.#justMarked;
    this.choose(this.items[place]);
    this.#justMarked = justMarked;
  }

  /** Go to the `next` pair once the mark is saved, unless the user has moved meanwhile. */
  async #advance() {
    const moves = this.#moves;
    this.#loading += 1;
    this.isAdvancing = true;
    await saving;
    const item = moves === this.#moves && (await this.next().catch((error) => notify(error.message)));
    this.#loading -= 1;
    this.isAdvancing = false;
    if (!item || moves !== this.#moves) return;
    this.choose(item);
    this.#justMarked = true;
  }

  #add(items, loadMore) {
    this.items = [...this.items, ...items];
    this.#loadMore = loadMore;
    this.#more.hidden = !loadMore;
    this.#rows.append(...items.flatMap((item) => [item.heading ?? [], this.#row(item)].flat()));
  }

  async #fetchMarks(items) {
    await saving;
    if (!items.length) return;
    const { marks } = await post("marks", { pairs: items.map(({ a, b }) => ({ a, b })) });
    items.forEach((item, place) => (item.mark = marks[place]));
  }

  #row(item) {
    const attributes = { role: "option", onclick: () => this.choose(item) };
    const kind = item.indented ? "div.row.indented" : "div.row";
    return (item.row = make(kind, attributes, make("span.texts", {}, item.lines), make("span")));
  }

  #paint() {
    for (const item of this.items) {
      item.row.setAttribute("aria-selected", item === this.chosen);
      item.row.tabIndex = item === this.chosen ? 0 : -1;
      fill(item.row.lastChild, MARKS[item.mark]).className = item.mark ? `mark ${item.mark}` : "";
    }
    this.onchange();
    if (!this.isShown) return;
    for (const button of byId("marks").querySelectorAll("button")) {
      button.setAttribute("aria-pressed", button.dataset.mark === this.chosen?.mark);
    }
  }
}
