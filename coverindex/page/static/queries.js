// The two views that start from one recording: its versions, and the timeline of a long one.

import { follow, post, upload } from "./api.js";
import { ticks } from "./axis.js";
import { fill, make, stretch } from "./dom.js";
import { PairList, described, named } from "./pairs.js";
import { Picker } from "./picker.js";
import { Progress } from "./progress.js";
import { counted, creditOf, span, titleOf } from "./wording.js";

const MOST_MATCHES = 200;
const LONG_SECONDS = 600;

/** A picker, which gives way to the results for what was picked. Subclasses `ask` for those. */
class QueryView {
  progress = new Progress();
  #summary = make("div.summary");

  constructor(element, heading, invitation, list) {
    this.list = list;
    this.picker = new Picker(heading, invitation, (picked) => this.take(picked));
    this.results = make("div", { hidden: true }, this.#summary, list.element);
    fill(element, this.progress.element, this.picker.element, this.results);
    addEventListener("pagehide", () => this.progress.cancel());
  }

  open() {
    return this.results.hidden ? this.picker.refresh() : this.list.resume();
  }

  /** Go back to the picker. */
  pickAnother() {
    this.#clear();
    this.picker.input.focus();
    this.picker.input.select();
    this.picker.refresh();
  }

  /** Start from a File, or from a track or a file that the server has. */
  take(picked) {
    this.#clear();
    this.picker.stop();
    scrollTo(0, 0);
    return this.progress.run(async (report, signal) => {
      const query = picked instanceof File ? await upload(picked, report, signal) : picked;
      await this.ask(query, report, signal);
    });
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

  #clear() {
    this.progress.cancel();
    this.list.choose(null);
    this.results.hidden = true;
    this.picker.element.hidden = false;
  }
}

export class SearchView extends QueryView {
  constructor(element) {
    const invitation = "Drop a recording anywhere on this page: audio, video or MIDI.";
    super(element, "Find the versions of a song", invitation, new PairList("Matches"));
  }

  async ask(picked, report, signal, top = 10, place = 0) {
    const result = await follow(await post("search", { query: picked, top }), report, signal);
    const { query, matches } = result;
    const versions = matches.filter((match) => match.evidence.same_work).length;
    const least = result.more && versions === matches.length ? "At least " : "";
    const among = `among ${counted(result.tracks, "track")}`;
    const finding = versions
      ? `${least}${counted(versions, "recording")} of this work ${among}.`
      : `No version found ${among}.${matches.length ? " These are the nearest." : ""}`;
    this.summarise(result, finding);
    const items = matches.map(({ track, evidence }) => ({
      a: query,
      b: track,
      evidence,
      lines: described(track, evidence),
    }));
    const longer = Math.min(2 * top, MOST_MATCHES);
    const more = () => this.progress.run((...work) => this.ask(query, ...work, longer, top));
    await this.list.show(items, result.more && top < longer ? more : null, place);
  }
}
