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
  #next = null; // The number after which the next page of groups begins.
  #version; // Of the groups that are shown, and of the catalogue then.
  #about = make("p");
  #outdated = make(
    "p.notice.note",
    { hidden: true },
    "The catalogue has changed since these groups were found.",
    make("button", { onclick: () => this.#update() }, "Update"),
  );
  #find = make("button.primary", { onclick: () => this.#watch(post("groups")) }, "Find groups");

  constructor(element) {
    const heading = make("div.heading", {}, make("h2", {}, "Versions in the catalogue"), this.#find);
    const summary = make("div.summary", {}, heading, this.#about, this.#outdated);
    fill(element, summary, this.progress.element, this.list.element);
  }

  async open() {
    const page = await get("groups");
    await (page.version === this.#version ? this.list.resume() : this.#start(page));
    if (this.progress.isRunning) return;
    if (page.job) this.#watch(page.job);
    else if (page.outdated) this.#update();
  }

  /** Compare the rest of the chosen track's group with that track, as when the first is amiss. */
  async rebase() {
    if (!this.list.chosen) return;
    const { group, b } = this.list.chosen;
    const place = this.list.items.findIndex((item) => item.group === group);
    group.items = this.#itemsOf(group, b);
    await this.list.show(this.#items(), this.#more(), place);
  }

  /** Mark the undecided pairs of the chosen track's group as the same work. */
  accept() {
    if (this.list.chosen) this.list.markAll(this.list.chosen.group.items, "same");
  }

  #update() {
    return this.#watch(post("groups", { update: true }));
  }

  async #watch(starting) {
    this.#find.disabled = this.#outdated.lastChild.disabled = true;
    await this.progress.run(async (report, signal) => {
      await follow(await starting, report, signal);
      await this.#start(await get("groups"));
    });
    this.#find.disabled = this.#outdated.lastChild.disabled = false;
  }

  /** Show the groups from the first page on, as many as before, with the same pair chosen. */
  async #start(page) {
    const { time, total, tracks, version, outdated } = page;
    const groups = page.groups;
    while (page.next && groups.length < Math.max(1, this.#groups.length)) {
      page = await get("groups", { after: page.next });
      groups.push(...page.groups);
    }
    [this.#version, this.#next, this.#groups] = [version, page.next, this.#paired(groups)];
    this.#outdated.hidden = !outdated;
    fill(this.#find, time ? "Find again" : "Find groups").className = time ? "" : "primary";
    const when = new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
    fill(
      this.#about,
      time
        ? `${counted(total, "group")} among ${counted(tracks, "track")}, found on ${when}.`
        : "A group is a set of tracks that seem to be one work. Finding them takes one search " +
            "for each track. It goes on if you close this page, and the result is kept.",
    );
    // If that pair has gone, none is chosen: a key must not fall on another.
    const [items, { chosen }] = [this.#items(), this.list];
    const isChosen = ({ a, b }) => a.id === chosen.a.id && b.id === chosen.b.id;
    await this.list.show(items, this.#more(), chosen ? items.findIndex(isChosen) : 0);
  }

  /** Give each group its items, against the track that it was last compared with. */
  #paired(groups) {
    const earlier = new Set(this.#groups.map((group) => group.items[0].a.id));
    for (const group of groups) {
      const { members } = group;
      const first = members.find(({ id }) => earlier.has(id)) ?? members.find(({ title }) => title);
      group.items = this.#itemsOf(group, first ?? members[0]);
    }
    return groups;
  }

  #items(groups = this.#groups) {
    return groups.flatMap((group) => group.items);
  }

  #more() {
    const shown = this.#groups;
    const load = async () => {
      const { groups, next } = await get("groups", { after: this.#next });
      if (shown !== this.#groups) return;
      shown.push(...this.#paired(groups));
      this.#next = next;
      await this.list.append(this.#items(groups), this.#more());
    };
    return this.#next && load;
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
