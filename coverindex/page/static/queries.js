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
  #scan;

  /** `scan` is called with a long recording that is better seen on a timeline. */
  constructor(element, scan) {
    const invitation = "Drop a recording anywhere on this page: audio, video or MIDI.";
    super(element, "Find the versions of a song", invitation, new PairList("Matches"));
    this.#scan = scan;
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
    const scan = make("button", { onclick: () => this.#scan(query) }, "Show its timeline");
    const hint = make("p.notice", {}, "This long recording may hold several songs.", scan);
    this.summarise(result, finding, query.duration > LONG_SECONDS && hint);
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

export class TimelineView extends QueryView {
  constructor(element) {
    const invitation = "Drop a concert, a broadcast or a mix anywhere on this page.";
    super(element, "List the songs in a long recording", invitation, new PairList("Songs heard"));
    this.list.onchange = () => {
      for (const item of this.list.items) {
        item.block.classList.toggle("chosen", item === this.list.chosen);
      }
    };
  }

  async ask(picked, report, signal) {
    const result = await follow(await post("scan", { query: picked }), report, signal);
    const { query, occurrences, start, end } = result;
    const share = (time) => (time - start) / (end - start);
    const items = occurrences.map(({ track, evidence }) => {
      const passage = evidence.passage_a;
      const item = { a: { ...query, part: [passage.start, passage.end] }, b: track, evidence };
      const title = `${span(passage)} ${creditOf(track)}`;
      const block = make("div", { title, onclick: () => this.list.choose(item) }, titleOf(track));
      item.block = stretch(block, share(passage.start), share(passage.end));
      item.lines = described(track, evidence, make("span.clock", {}, span(passage)));
      const others = evidence.other_versions.map(({ id, metadata }) =>
        creditOf({ name: id, title: metadata.title, artist: metadata.artist }),
      );
      const also = `Also like ${others.slice(0, 3).join("; ")}${others[3] ? "; and more" : ""}`;
      if (others.length) item.lines.push(make("span.line.quiet", {}, also));
      return item;
    });
    const strip = make("div.strip", { "aria-hidden": "true" }, items.map((item) => item.block));
    const finding = items.length
      ? `${counted(items.length, "passage")} of the catalogue's music, in the order heard.`
      : "Nothing in the catalogue was heard in this recording.";
    this.summarise(result, finding, strip, ticks(start, end - start));
    await this.list.show(items);
  }
}
