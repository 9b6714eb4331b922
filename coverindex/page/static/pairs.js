// A list of pairs to step through. The chosen one is in the player, and can be marked.

import { post } from "./api.js";
import { byId, fill, make, notify } from "./dom.js";
import * as player from "./player.js";
import { MARKS, changesOf, creditOf, titleOf, verdictOf } from "./wording.js";

let saving = Promise.resolve(); // Decisions are sent in the order in which they were made.
let unsaved = 0;
addEventListener("beforeunload", (event) => unsaved && event.preventDefault());

/** The usual two lines of a row: a recording, and what the engine says of it. */
export function described(side, evidence, lead = null) {
  const verdict = verdictOf(evidence);
  const shown = verdict.kind !== "unlikely";
  return [
    make("span.line", {}, lead, named(side)),
    make(
      "span.line",
      {},
      make(`span.${verdict.kind}`, {}, verdict.label),
      make(shown ? "span" : "span.quiet", {}, ` · ${changesOf(evidence)}`),
    ),
  ];
}

/** A title with its artist. The id shows on hovering. */
export function named(side) {
  const artist = side.artist && make("bdi.quiet", {}, side.artist);
  return make("span", { title: side.name }, make("bdi.title", {}, titleOf(side)), " ", artist);
}

export class PairList {
  /** Each has the sides `a` and `b`, the `lines` of its row, and perhaps `evidence` or a `heading`. */
  items = [];
  chosen = null;
  /** Called when the chosen pair or a mark changes, and once a decision is on disk. */
  onchange = () => {};
  onsaved = () => {};
  #rows;
  #more;
  #loadMore = null;

  constructor(label, moreLabel = "Show more") {
    this.#rows = make("div.rows", { role: "listbox", "aria-label": label });
    this.#more = make("button.more", { hidden: true, onclick: () => this.#extend() }, moreLabel);
    this.element = make("div", {}, this.#rows, this.#more);
  }

  get #isShown() {
    return this.element.offsetParent !== null;
  }

  /** Show `items`, and choose the one at `place`. `loadMore`, if any, is to show a longer list. */
  async show(items, loadMore = null, place = 0) {
    await this.#fetchMarks(items.filter((item) => item.mark === undefined));
    this.items = items;
    this.#loadMore = loadMore;
    this.#more.hidden = !loadMore;
    fill(this.#rows, items.flatMap((item) => [item.heading, this.#row(item)]));
    this.choose(items[Math.min(place, items.length - 1)] ?? null);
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
    this.#paint();
    if (!this.#isShown) return;
    if (changed) player.load(item);
    if (!document.activeElement.matches("input, select")) item?.row.focus({ preventScroll: true });
    if (item === this.items[0]) scrollTo(0, 0);
    else item?.row.scrollIntoView({ block: "nearest" });
  }

  step(by) {
    const next = this.items[this.items.indexOf(this.chosen) + by];
    if (next) this.choose(next);
    else if (by > 0) this.#extend();
  }

  /** Decide on the chosen pair and go on; null takes a decision back. It shows once it is saved. */
  mark(mark) {
    const item = this.chosen;
    if (!item) return;
    unsaved += 1;
    fill(byId("saved"), "Saving…");
    if (mark) this.step(1);
    saving = saving.then(async () => {
      try {
        // A pair that is marked at once has not yet been measured for the player.
        const { a, b, evidence = await this.#evidence(item) } = item;
        const { warnings } = await post("decisions", { a, b, mark, evidence });
        item.mark = mark;
        const said = mark ? `Saved: ${MARKS[mark].toLowerCase()}` : "Taken back";
        fill(byId("saved"), `${said}, for ${creditOf(b)}.`);
        for (const warning of warnings) notify(warning, "note");
        this.onsaved();
      } catch (error) {
        fill(byId("saved"), "Not saved.");
        notify(`The decision on ${creditOf(item.b)} was not saved. ${error.message}`);
        if (this.items.includes(item)) this.choose(item);
      }
      unsaved -= 1;
      this.#paint();
    });
  }

  async #evidence({ a, b }) {
    return (await post("pair", { a, b }).catch(() => null))?.evidence;
  }

  async #extend() {
    const loadMore = this.#loadMore;
    this.#loadMore = null; // Not twice at once.
    try {
      await loadMore?.();
    } catch (error) {
      notify(error.message);
    }
    if (!this.#more.hidden) this.#loadMore ??= loadMore;
  }

  async #fetchMarks(items) {
    await saving;
    if (!items.length) return;
    const { marks } = await post("marks", { pairs: items.map(({ a, b }) => ({ a, b })) });
    items.forEach((item, place) => (item.mark = marks[place]));
  }

  #row(item) {
    const attributes = { role: "option", onclick: () => this.choose(item) };
    return (item.row = make("div.row", attributes, make("span.texts", {}, item.lines), make("span")));
  }

  #paint() {
    for (const item of this.items) {
      item.row.setAttribute("aria-selected", item === this.chosen);
      item.row.tabIndex = item === this.chosen ? 0 : -1;
      fill(item.row.lastChild, MARKS[item.mark]).className = item.mark ? `mark ${item.mark}` : "";
    }
    this.onchange();
    if (!this.#isShown) return;
    for (const button of byId("marks").querySelectorAll("button")) {
      button.setAttribute("aria-pressed", button.dataset.mark === this.chosen?.mark);
    }
  }
}
