// The two views that start from one recording: its versions, and the timeline of a long one.

import { follow, get, post, upload } from "./api.js";
import { ticks } from "./axis.js";
import { fill, make, save, stretch } from "./dom.js";
import { addEntry, recall, remember } from "./history.js";
import { PairList, described, named } from "./pairs.js";
import { Picker } from "./picker.js";
import { Progress } from "./progress.js";
import { counted, creditOf, span, titleOf } from "./wording.js";

const MAX_MATCHES = 200;
const LONG_SECONDS = 600;
const SET_LISTS = { csv: "CSV", cue: "CUE sheet", txt: "Audacity labels" };

/**
 * A picker, which gives way to the results for what was picked. Subclasses `ask` for those.
 *
 * Each pick is a `visit` with an entry in the history, which holds its `query`, the chosen `place`,
 * the picker's `text`, and what a subclass needs to get the same results again.
 */
class QueryView {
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

export class TimelineView extends QueryView {
  #running = make("div");

  constructor(element) {
    const invitation = "Drop a concert, a broadcast or a mix anywhere on this page.";
    const heading = "List the songs in a long recording";
    super("timeline", element, heading, invitation, new PairList("Songs heard"));
    this.picker.element.prepend(this.#running);
    this.list.onchange = () => {
      for (const item of this.list.items) {
        item.block.classList.toggle("chosen", item === this.list.chosen);
      }
    };
  }

  /** Also point to a scan that goes on without this page, as after its tab was closed. */
  async offer() {
    super.offer();
    const { job } = await get("scan");
    const onclick = () => this.take({ ...job.query, job: job.id });
    const notice = () => [`${titleOf(job.query)} is being scanned.`, make("button", { onclick }, "Show")];
    fill(this.#running, job && !this.progress.isRunning && make("p.notice", {}, notice()));
  }

  async ask({ query: picked, job: id = picked.job, place = 0 }, report, signal) {
    fill(this.#running);
    let job = id && (await get(`jobs/${id}`, {}, signal).catch(() => null));
    signal.throwIfAborted();
    if (!["running", "done"].includes(job?.state)) job = await post("scan", { query: picked });
    if (!signal.aborted) this.remember({ job: job.id });
    const result = await follow(job, report, signal);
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
    const stem = query.name.replace(/^.*[/\\]/, "").replace(/(?<=.)\.\w{1,5}$/, "");
    const downloads = Object.entries(SET_LISTS).map(([kind, label]) =>
      make("button", { onclick: () => save(`${stem}.${kind}`, result.files[kind]) }, label),
    );
    const setList = items.length > 0 && make("div.buttons", {}, "Download the set list:", downloads);
    this.summarise(result, finding, setList, strip, ticks(start, end - start));
    await this.list.show(items, null, place);
  }
}
