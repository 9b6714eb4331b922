// The view of the decisions made so far, and their two exports.

import { get, request } from "./api.js";
import { fill, make, save } from "./dom.js";
import { PairList, named } from "./pairs.js";
import { Progress } from "./progress.js";
import { nameBox } from "./reviewer.js";
import { MARKS, counted, span } from "./wording.js";

const MAX_WARNINGS = 20;

export class DecisionsView {
  progress = new Progress();
  list = new PairList("Decisions");
  #mark = "";
  #filters = make("div.buttons", { role: "group", "aria-label": "Show" });
  #notes = make("div", { role: "status" });

  constructor(element) {
    const offer = (label, about, work) => {
      const onclick = () => this.progress.run(work);
      return make("div", {}, make("button", { onclick }, label), make("span.quiet", {}, about));
    };
    const exports = make(
      "div.exports",
      {},
      offer("Export CSV", "Every decision, for a spreadsheet.", async (_, signal) => {
        save("decisions.csv", await (await request("GET", "decisions.csv", null, signal)).blob());
      }),
      offer("Export manifest", "Tracks labelled by work, for coverindex add and evaluate.", (...work) =>
        this.#saveManifest(...work),
      ),
    );
    const heading = make("div.heading", {}, make("h2", {}, "Decisions"), nameBox());
    const summary = make("div.summary", {}, heading, exports, this.#filters);
    fill(element, summary, this.progress.element, this.#notes, this.list.element);
    fill(this.#filters, Object.entries({ "": "All", ...MARKS }).map((one) => this.#filter(one)));
    this.list.onsaved = () => get("decisions").then(({ counts }) => this.#count(counts));
  }

  async open() {
    const mark = this.#mark;
    this.list.choose(null, true);
    const [items, more] = await this.#page(mark, 0);
    if (mark !== this.#mark) return;
    await this.list.show(items, more);
    const none = mark
      ? `No pair is marked “${MARKS[mark]}”.`
      : "Nothing here yet. Listen to a match or a group, and mark it.";
    fill(this.#notes, !items.length && make("p.quiet", {}, none));
  }

  /** The items for the decisions before that number, and what appends the next ones. */
  async #page(mark, before) {
    const { decisions, next, counts } = await get("decisions", { mark, before });
    const line = (recording) => {
      const part = recording.part && span({ start: recording.part[0], end: recording.part[1] });
      return make("span.line", {}, part && make("span.clock", {}, part), named(recording));
    };
    const signed = (by, time) => {
      const when = new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
      return make("span.line.id.quiet", {}, by && make("bdi", {}, by), by && ", ", when);
    };
    const items = decisions.map(({ a, b, mark, by, time }) => {
      return { a, b, mark, lines: [line(a), line(b), signed(by, time)] };
    });
    const more = async () => {
      const page = await this.#page(mark, next);
      if (mark === this.#mark) await this.list.append(...page);
    };
    this.#count(counts);
    return [items, next && more];
  }

  #filter([mark, label]) {
    const onclick = () => {
      this.#mark = mark;
      this.open();
    };
    return make("button", { onclick, value: mark }, `${label} `, make("span.quiet"));
  }

  #count(counts) {
    const all = Object.values(counts).reduce((sum, count) => sum + count);
    for (const button of this.#filters.children) {
      button.setAttribute("aria-pressed", button.value === this.#mark);
      fill(button.lastChild, (counts[button.value] ?? all).toLocaleString("en"));
    }
  }

  async #saveManifest(report, signal) {
    report({ stage: "Labelling the works" });
    const { text, warnings } = await get("manifest", {}, signal);
    const rest = warnings.length - MAX_WARNINGS;
    const notes = warnings.slice(0, MAX_WARNINGS);
    if (rest > 0) notes.push(`And ${counted(rest, "more warning")}.`);
    if (text) save("works.jsonl", text);
    else notes.push("A manifest needs a pair that is marked as the same work, or two tracks that are not.");
    fill(this.#notes, notes.map((note) => make("p.notice.note", {}, note)));
  }
}
