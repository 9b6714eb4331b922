// The view of one sheet's doubtful rows. The server gives each person the next row that is free.

import { get, post, request } from "./api.js";
import { fill, make, notify, save } from "./dom.js";
import { PairList, named } from "./pairs.js";
import { Progress } from "./progress.js";
import { nameBox, reviewer } from "./reviewer.js";
import { counted } from "./wording.js";

const POLL_MS = 3000;
const PREFETCH_MS = 1000; // After the chosen pair, which the one worker must analyse first.
const TAB = String(Math.random());

export class QueueView {
  progress = new Progress();
  list = new PairList("Doubtful rows");
  #element;
  #sheet = "";
  #heading = make("h2", {}, "Queue");
  #about = make("p", { role: "status" });
  #bar = make("progress", { "aria-label": "Rows decided" });
  #name = nameBox(() => this.#begin());
  #tools;
  #asking = Promise.resolve(); // One request at a time, so that an older answer never comes last.

  constructor(element) {
    this.#element = element;
    const download = (kind, label) => {
      const work = async (report, signal) => {
        report({ stage: "Writing the sheet" });
        const sheet = await request("GET", `queue/sheet.${kind}`, null, signal);
        save(`${this.#sheet.replace(/\.\w+$/, "")}-reviewed.${kind}`, await sheet.blob());
      };
      return make("button", { onclick: () => this.progress.run(work) }, label);
    };
    const buttons = make("div.buttons", {}, download("csv", "Download CSV"), download("xlsx", "Download Excel"));
    this.#tools = make("div.tools", { hidden: true }, this.#bar, this.#name, buttons);
    const summary = make("div.summary", {}, this.#heading, this.#about, this.#tools);
    fill(element, summary, this.progress.element, this.list.element);
    this.list.next = () => this.#next();
    this.list.onchoose = this.list.onsaved = () => this.#hold();
    setInterval(() => this.#element.hidden || this.#hold(), POLL_MS);
    addEventListener("pagehide", () => this.close());
  }

  async open() {
    const { sheet, items } = await get("queue");
    if (!sheet) {
      const command = make("code", {}, "coverindex ui INDEX --queue sheet.csv");
      return fill(this.#about, "To work through the doubtful rows of identify, start ", command, ".");
    }
    this.#sheet = sheet;
    fill(this.#heading, "Doubtful rows of ", make("bdi", {}, sheet));
    this.#tools.hidden = false;
    if (this.list.items.length === items.length && this.list.chosen) return this.list.resume();
    await this.list.show(items.map(itemOf), null, -1);
    if (reviewer() || !items.length) return this.#begin();
    this.#name.querySelector("input").focus();
    await this.#ask();
  }

  /** Leave the chosen row to the others. */
  close() {
    const body = JSON.stringify({ tab: TAB });
    if (this.#sheet) fetch("api/queue", { method: "POST", body, keepalive: true }).catch(() => {});
  }

  async #begin() {
    this.list.choose(this.list.chosen ?? (await this.#next()));
  }

  /** Take the next free row, and have the server analyse the one after it meanwhile. */
  async #next() {
    const [item, { items, chosen }] = [await this.#ask({ advance: true }), this.list];
    if (!item && chosen) notify("No row is left for you. The downloads are above the list.", "note");
    const after = item && items.slice(items.indexOf(item) + 1).find((one) => one.isFree && !one.indented);
    if (after) setTimeout(() => post("pair", { a: after.a, b: after.b }).catch(() => {}), PREFETCH_MS);
    return item;
  }

  #hold() {
    // If the server has gone, the next mark says so.
    if (this.#sheet && !this.list.isAdvancing) this.#ask().catch(() => {});
  }

  /** Say where this tab is, and show how the rows stand. Returns the item that it now holds. */
  #ask(more = {}) {
    const ask = async () => {
      const { items, chosen } = this.list;
      const at = chosen && !this.#element.hidden ? items.indexOf(chosen) : null;
      const state = await post("queue", { tab: TAB, by: reviewer(), at, ...more });
      this.#show(state);
      return items[state.at] ?? null;
    };
    return (this.#asking = this.#asking.then(ask, ask));
  }

  #show({ marks, by, held, rows, waiting }) {
    this.list.items.forEach((item, place) => {
      const listener = !marks[place] && held[place] !== null && `${held[place] || "Someone"} is on this row`;
      const note = listener || (by[place] ? `by ${by[place]}` : "");
      if (item.note.textContent !== note) fill(item.note, note);
      item.note.className = listener ? "held" : "quiet";
      item.isFree = !listener && !marks[place];
    });
    this.list.setMarks(marks);
    Object.assign(this.#bar, { max: rows || 1, value: rows - waiting, hidden: !rows });
    let text = `${waiting.toLocaleString("en")} of ${counted(rows, "row")} left, the likeliest first.`;
    if (!rows) text = "No row of this sheet needs a person.";
    else if (!waiting) text = "Every doubtful row is done. The sheet is ready to download.";
    else if (!this.list.chosen && !reviewer()) text += " Type your name, and press Enter.";
    if (this.#about.textContent !== text) fill(this.#about, text);
  }
}

function itemOf({ a, b, work, writers, e_value, is_runner_up }) {
  const note = make("bdi");
  const chance = e_value !== null && `E-value ${e_value < 0.001 ? e_value.toExponential() : e_value}`;
  const lines = [
    make("span.line", {}, is_runner_up ? make("span.quiet", {}, "Or else") : named(a)),
    make("span.line", {}, "may be ", make("bdi", {}, `“${work}”`), writers && make("bdi.quiet", {}, ` (${writers})`)),
    make("span.line.id.notes", {}, chance && make("span.quiet", {}, chance), note),
  ];
  const means = "The likeness may be chance, or another work may be as near. Listen to both.";
  const verdict = { label: `Is it “\u2068${work}\u2069”?`, kind: "doubtful", means };
  return { a, b, lines, note, verdict, first: "a", mark: null, indented: is_runner_up };
}
