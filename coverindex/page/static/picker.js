// Lets a person choose a recording: a file of their own, or a track found by its words.

import { get } from "./api.js";
import { fill, make } from "./dom.js";
import { named } from "./pairs.js";
import { clock } from "./wording.js";

const PAGE = 30;
const TYPING_MS = 150;

export class Picker {
  #pick;
  #finding = null;
  #next = null;
  #list = make("div.rows.tracks", { onkeydown: (event) => this.#move(event) });
  #status = make("p.quiet", { role: "status" });
  #more = make("button.more", { hidden: true, onclick: () => this.#find(this.#next) }, "Show more");

  /** `pick` is called with a File, or with a track. With no `invitation`, it offers no files. */
  constructor(heading, invitation, pick) {
    this.#pick = pick;
    const file = make("input", { type: "file", hidden: true, onchange: () => this.#take(file) });
    this.input = make("input", {
      type: "search",
      placeholder: "Title, artist, file name or id",
      spellcheck: "false",
      oninput: () => this.#find(null, TYPING_MS),
      onkeydown: (event) => this.#move(event),
    });
    const choose = make("button.primary", { onclick: () => file.click() }, "Choose a file");
    this.element = make(
      "div.picker",
      {},
      make("h2", {}, heading),
      invitation && make("div.drop", {}, make("p", {}, invitation), choose, file),
      make("label", {}, invitation ? "Or pick a track of the catalogue" : "Its name", this.input),
      this.#list,
      this.#status,
      this.#more,
    );
  }

  /** List the tracks for what is typed, as the catalogue now is. */
  refresh() {
    return this.#find(null);
  }

  /** Give up a search that is still reading the catalogue. */
  stop() {
    this.#finding?.abort();
  }

  #take(input) {
    if (input.files.length) this.#pick(input.files[0]);
    input.value = ""; // Or choosing the same file again would do nothing.
  }

  /** Add a page from `next` on, or start anew. A large catalogue answers a part at a time. */
  async #find(next, delay = 0) {
    this.stop();
    const { signal } = (this.#finding = new AbortController());
    const text = this.input.value;
    this.#list.setAttribute("aria-busy", true);
    await new Promise((resolve) => setTimeout(resolve, delay));
    try {
      let found = 0;
      do {
        const page = await get("tracks", { text, ...next }, signal);
        if (!next) fill(this.#list);
        const rows = page.tracks.map((track) => this.#row(track));
        this.#list.append(...rows);
        this.#list.setAttribute("aria-busy", false);
        if (document.activeElement === this.#more) rows[0]?.focus();
        found += rows.length;
        this.#next = next = page.next;
        this.#more.hidden = !next;
        fill(this.#status, `Searched ${Math.floor(100 * page.searched)}% of the catalogue…`);
      } while (next && found < PAGE);
      const hint = text.includes("/") ? "" : " To search the names of folders too, add a /.";
      const none = text.trim() ? `No track has all of these words.${hint}` : "The catalogue is empty.";
      fill(this.#status, !this.#list.children.length && none);
    } catch (error) {
      if (!signal.aborted) fill(this.#status, error.message);
    }
  }

  #row(track) {
    return make(
      "button.row",
      { onclick: () => this.#pick(track) },
      make(
        "span.texts",
        {},
        make("span.line", {}, named(track)),
        make("bdi.line.quiet.id", {}, track.id),
      ),
      make("span.clock", {}, clock(track.duration)),
    );
  }

  #move(event) {
    const stops = [this.input, ...this.#list.children];
    const by = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (by) {
      event.preventDefault();
      stops[stops.indexOf(event.target) + by]?.focus();
    } else if (event.key === "Enter" && event.target === this.input) {
      event.preventDefault();
      this.refresh().then(() => this.#list.firstChild?.focus());
    }
  }
}
