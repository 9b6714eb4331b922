// The view of a long recording: the songs heard in it, and the music that has yet to be named.

import { follow, get, post } from "./api.js";
import { ticks } from "./axis.js";
import { fill, make, save, stretch } from "./dom.js";
import { PairList, described, named } from "./pairs.js";
import { Picker } from "./picker.js";
import { QueryView } from "./queries.js";
import { nameBox } from "./reviewer.js";
import { counted, creditOf, span, titleOf } from "./wording.js";

const FILES = { csv: "CSV", "totals.csv": "Totals", cue: "CUE sheet", txt: "Audacity labels" };
const typed = (title) => ({ kind: "title", id: title, name: title });
const UNKNOWN = typed("Unknown music");

export class TimelineView extends QueryView {
  #running = make("div");
  #names = new Picker("What is this music?", null, (track) => this.#name(track));
  #keep = make("button.primary", { onclick: () => this.#name(typed(this.#typed)) });
  #dialog = make("dialog.naming", { "aria-label": "Name this music" }, this.#names.element);

  constructor(element) {
    const invitation = "Drop a concert, a broadcast or a mix anywhere on this page.";
    const heading = "List the songs in a long recording";
    super("timeline", element, heading, invitation, new PairList("Songs heard"));
    this.picker.element.prepend(this.#running);
    this.list.onchange = () => {
      for (const item of this.list.items) {
        item.block.classList.toggle("chosen", item === this.list.chosen);
        item.block.classList.toggle("unknown", item.isUnnamed || item.mark === "different");
        fill(item.block, titleOf(item.b)).title = `${span(item.passage)} ${creditOf(item.b)}`;
      }
    };
    const cancel = make("button", { onclick: () => this.#dialog.close() }, "Cancel");
    this.#names.input.parentElement.after(make("div.buttons", {}, this.#keep, cancel));
    this.#names.input.addEventListener("input", () => this.#offerTyped());
    element.append(this.#dialog);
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
    const { query, occurrences, unknown, start, end } = result;
    const { names } = await get(`scan/${job.id}/names`, {}, signal);
    const items = [
      ...occurrences.map(({ track, evidence }) => ({ b: track, evidence, passage: evidence.passage_a })),
      ...unknown.map((passage) => ({ b: UNKNOWN, passage, isUnnamed: true })),
    ].sort((one, other) => one.passage.start - other.passage.start);
    const share = (time) => (time - start) / (end - start);
    for (const item of items) {
      const { passage } = item;
      const { track } = names.find((name) => name.start === passage.start) ?? {};
      if (track && (track.digest ?? "") !== item.b.digest) {
        Object.assign(item, { b: track, evidence: undefined, isUnnamed: false });
      }
      item.a = { ...query, part: [passage.start, passage.end] };
      item.lines = this.#lines(item);
      const block = make("div", { onclick: () => this.list.choose(item) });
      item.block = stretch(block, share(passage.start), share(passage.end));
    }
    const strip = make("div.strip", { "aria-hidden": "true" }, items.map((item) => item.block));
    const finding = [
      occurrences.length
        ? `${counted(occurrences.length, "passage")} of the catalogue's music, in the order heard.`
        : "Nothing in the catalogue was heard in this recording.",
      unknown.length > 0 && ` ${counted(unknown.length, "stretch", "stretches")} of other music.`,
    ];
    const stem = query.name.replace(/^.*[/\\]/, "").replace(/(?<=.)\.\w{1,5}$/, "");
    const downloads = Object.entries(FILES).map(([kind, label]) => {
      const onclick = async () => save(`${stem}.${kind}`, (await get(`scan/${job.id}/files`))[kind]);
      return make("button", { onclick }, label);
    });
    const naming = make("button", { onclick: () => this.askForName() }, "Name the chosen passage ");
    naming.append(make("kbd", {}, "T"));
    const tools = items.length > 0 && [
      make("div.buttons", {}, "Download, with the decisions:", downloads),
      make("div.heading", {}, naming, nameBox()),
    ];
    this.summarise(result, finding.filter(Boolean).join(""), tools, strip, ticks(start, end - start));
    await this.list.show(items, null, place);
  }

  /** Let the user say what the chosen passage is: a track of the catalogue, or any title. */
  askForName() {
    if (!this.list.chosen) return;
    this.#names.input.value = "";
    this.#offerTyped();
    this.#dialog.showModal();
    this.#names.refresh();
  }

  get #typed() {
    return this.#names.input.value.trim();
  }

  #offerTyped() {
    fill(this.#keep, "Use this name, with no track").disabled = !this.#typed;
  }

  #name(b) {
    const item = this.list.chosen;
    this.#dialog.close();
    this.list.rename(item, b, this.#lines({ passage: item.passage, b }));
  }

  #lines({ passage, b, evidence, isUnnamed }) {
    const clock = make("span.clock", {}, span(passage));
    if (!evidence) {
      const note = isUnnamed ? "Not in the catalogue" : "Named by ear";
      return [make("span.line", {}, clock, named(b)), make("span.line.quiet", {}, note)];
    }
    const others = evidence.other_versions.map(({ id, metadata }) =>
      creditOf({ name: id, title: metadata.title, artist: metadata.artist }),
    );
    const also = `Also like ${others.slice(0, 3).join("; ")}${others[3] ? "; and more" : ""}`;
    return [...described(b, evidence, clock), others.length > 0 && make("span.line.quiet", {}, also)];
  }
}
