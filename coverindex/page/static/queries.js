// The views that start from one recording, and the first of them: its versions.

import { follow, post, upload } from "./api.js";
import { fill, make } from "./dom.js";
import { addEntry, recall, remember } from "./history.js";
import { PairList, described, named } from "./pairs.js";
import { Picker } from "./picker.js";
import { Progress } from "./progress.js";
import { counted } from "./wording.js";

const MAX_MATCHES = 200;
const LONG_SECONDS = 600;

/**
 * A picker, which gives way to the results for what was picked. Subclasses `ask` for those.
 *
 * Each pick is a `visit` with an entry in the history, which holds its `query`, the chosen `place`,
 * the picker's `text`, and what a subclass needs to get the same results again.
 */
export class QueryView {
  progress = new Progress();
  #summary = make("div.summary");
  #name;
  #visit; // The one that is shown; null for the picker alone.

  constructor(name, element, heading, invitation, list) {
    [this.#name, this.list] = [name, list];
    this.picker = new Picker(heading, invitation, (picked) => this.take(picked));
    this.results = make("div", { hidden: true }, this.#summary, list.element);
    fill(element, this.progress.element, this.picker.element, this.results);
    addEventListener("beforeunload", () => this.#rememberPlace());
  }

  open() {
    if (this.restore()) return;
    return this.results.hidden ? this.offer() : this.list.resume();
  }

  /** Show what the history's entry holds, unless that is shown. Returns whether it was not. */
  restore() {
    const entry = recall(this.#name);
    if ((entry.visit ?? null) === this.#visit) return false;
    this.#visit = entry.visit ?? null;
    this.progress.detach();
    this.#clear();
    this.picker.input.value = entry.text ?? "";
    if (entry.query) this.#run((...work) => this.ask(entry, ...work));
    this.offer();
    return true;
  }

  /** Fill the picker. */
  offer() {
    return this.picker.refresh();
  }

  /** Go back to the picker, or only to its box if it is there. */
  pickAnother() {
    if (!this.results.hidden) this.#begin(null);
    this.picker.input.focus();
    this.picker.input.select();
    this.offer();
  }

  /** Start from a File, or from a track or a file that the server has. */
  take(picked) {
    this.#begin(Math.random());
    this.picker.stop();
    scrollTo(0, 0);
    return this.#run(async (report, signal) => {
      const query = picked instanceof File ? await upload(picked, report, signal) : picked;
      this.remember({ query });
      await this.ask({ query }, report, signal);
    });
  }

  /** Keep something of this visit for a reload. */
  remember(changes) {
    if ((recall(this.#name).visit ?? null) === this.#visit) remember(this.#name, changes);
  }

  /** Put the results in place of the picker, under a `finding` and anything `more`. */
  summarise({ query, warnings }, finding, ...more) {
    const another = make("button", { onclick: () => this.pickAnother() }, "Another recording ");
    another.append(make("kbd", {}, "/"));
    fill(
      this.#summary,
      make("div.heading", {}, make("h2", {}, named(query)), another),
      make("p", { role: "status" }, finding),
      warnings.map((warning) => make("p.notice.note", {}, warning)),
      ...more,
    );
    if (this.picker.element.contains(document.activeElement)) document.activeElement.blur();
    this.picker.element.hidden = true;
    this.results.hidden = false;
  }

  #begin(visit) {
    this.#rememberPlace();
    // A pick that came to nothing needs no entry of its own.
    const entry = recall(this.#name);
    if (!entry.visit || entry.query) addEntry(this.#name);
    remember(this.#name, { visit, query: null, job: undefined, top: undefined, place: 0 });
    this.#visit = visit;
    this.progress.cancel();
    this.#clear();
  }

  #run(work) {
    const visit = this.#visit;
    const forget = () => visit === this.#visit && this.remember({ query: null });
    return this.progress.run(async (report, signal) => {
      signal.addEventListener("abort", forget); // Or a reload would start cancelled work again.
      await work(report, signal);
    });
  }

  #rememberPlace() {
    if (this.#visit === undefined) return; // The view has not been opened.
    const place = this.list.items.indexOf(this.list.chosen);
    const text = this.picker.input.value;
    this.remember({ text, ...(place >= 0 && { place }) });
  }

  #clear() {
    this.list.choose(null);
    this.results.hidden = true;
    this.picker.element.hidden = false;
  }
}

export class SearchView extends QueryView {
  #scan;

  /** `scan` is called with a long recording that is better seen on a timeline. */
  constructor(element, scan) {
    const invitation = "Drop a recording anywhere on this page: audio, video or MIDI.";
    super("search", element, "Find the versions of a song", invitation, new PairList("Matches"));
    this.#scan = scan;
  }

  async ask({ query, top = 10, place = 0 }, report, signal) {
    await this.list.show(...(await this.#search(query, top, report, signal)), place);
  }

  /** Search, and sum the result up. Returns its items, and what appends further ones. */
  async #search(picked, top, report, signal) {
    const result = await follow(await post("search", { query: picked, top }, signal), report, signal);
    const { query, matches } = result;
    this.remember({ top });
    const versions = matches.filter((match) => match.evidence.same_work).length;
    const least = result.more && versions === matches.length ? "At least " : "";
    const among = `among ${counted(result.tracks, "track")}`;
    const finding = versions
      ? `${least}${counted(versions, "recording")} of this work ${among}.`
      : `No version found ${among}.${matches.length ? " These are the nearest." : ""}`;
    const scan = make("button", { onclick: () => this.#scan(query) }, "Show its timeline");
    const hint = make("p.notice", {}, "This long recording may hold several songs.", scan);
    this.summarise(result, finding, query.duration > LONG_SECONDS && hint);
    const items = matches.map(({ track, evidence }) => ({
      a: query,
      b: track,
      evidence,
      lines: described(track, evidence),
    }));
    const longer = Math.min(2 * top, MAX_MATCHES);
    // A longer search may order its matches differently. Those that are shown stay in place.
    const isNew = ({ b }) => !this.list.items.some((item) => item.b.id === b.id);
    const extend = async (...work) => {
      const [all, more] = await this.#search(query, longer, ...work);
      await this.list.append(all.filter(isNew), more);
    };
    return [items, result.more && top < longer ? () => this.progress.run(extend) : null];
  }
}
