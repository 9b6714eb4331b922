// The view of the catalogue's groups. Each member is paired with one track of its group.

import { follow, get, post } from "./api.js";
import { fill, make } from "./dom.js";
import { PairList, named } from "./pairs.js";
import { Progress } from "./progress.js";
import { clock, counted, creditOf } from "./wording.js";

export class GroupsView {
  progress = new Progress();
  list = new PairList("Groups");
  #groups = [];
  #total = 0;
  #time; // When the groups that are shown were found.
  #watched = null;
  #about = make("p");
  #find = make("button.primary", { onclick: () => this.#watch(post("groups")) }, "Find groups");

  constructor(element) {
    const heading = make("div.heading", {}, make("h2", {}, "Versions in the catalogue"), this.#find);
    const summary = make("div.summary", {}, heading, this.#about);
    fill(element, summary, this.progress.element, this.list.element);
  }

  async open() {
    const page = await get("groups");
    if (page.task && page.task.id !== this.#watched) this.#watch(page.task);
    await (page.time === this.#time ? this.list.resume() : this.#start(page));
  }

  /** Compare the rest of the chosen track's group with that track, as when the first is amiss. */
  async rebase() {
    if (!this.list.chosen) return;
    const { group, b } = this.list.chosen;
    const place = this.list.items.findIndex((item) => item.group === group);
    group.items = this.#itemsOf(group, b);
    await this.#show(place);
  }

  async #watch(starting) {
    this.#find.disabled = true;
    await this.progress.run(async (report, signal) => {
      const task = await starting;
      this.#watched = task.id;
      await follow(task, report, signal);
      await this.#start(await get("groups"));
    });
    this.#find.disabled = false;
  }

  async #start(page) {
    const { time, total, tracks } = page;
    [this.#time, this.#total, this.#groups] = [time, total, []];
    fill(this.#find, time ? "Find again" : "Find groups").className = time ? "" : "primary";
    const when = new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
    fill(
      this.#about,
      time
        ? `${counted(total, "group")} among ${counted(tracks, "track")}, found on ${when}.`
        : "A group is a set of tracks that seem to be one work. Finding them takes one search " +
            "for each track. It goes on if you close this page, and the result is kept.",
    );
    await this.#append(page);
  }

  async #append({ groups }) {
    const place = this.#groups.length && this.list.items.length;
    for (const group of groups) {
      const first = group.members.find((member) => member.title) ?? group.members[0];
      group.items = this.#itemsOf(group, first);
    }
    this.#groups.push(...groups);
    await this.#show(place);
  }

  #show(place) {
    const after = this.#groups.length;
    const more = async () => this.#append(await get("groups", { after }));
    const items = this.#groups.flatMap((group) => group.items);
    return this.list.show(items, after < this.#total ? more : null, place);
  }

  #itemsOf(group, first) {
    const items = group.members
      .filter((member) => member !== first)
      .map((member) => {
        const twin = group.members.find(
          (other) => other.id === member.copy_of || other.copy_of === member.id,
        );
        const copy = twin && ` · the same recording as ${creditOf(twin)}`;
        const note = make("span.line.quiet", {}, `${clock(member.duration)} long`, copy);
        return { a: first, b: member, group, lines: [make("span.line", {}, named(member)), note] };
      });
    const onclick = () => {
      if (this.list.chosen?.group !== group) this.list.choose(items[0]);
      this.rebase();
    };
    const title = "Compare the others with the chosen track (R)";
    items[0].heading = make(
      "div.group",
      { role: "presentation" },
      make(
        "span.texts",
        {},
        make("span.line.quiet", {}, `Group ${group.number}: ${counted(items.length + 1, "track")}`),
        make("span.line", {}, "Compared with ", named(first)),
      ),
      items.length > 1 && make("button", { onclick, title, tabindex: -1 }, "Use another ", make("kbd", {}, "R")),
    );
    return items;
  }
}
