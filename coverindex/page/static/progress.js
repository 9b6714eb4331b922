// Shows one piece of long work at a time, with a way to cancel it and its error if it fails.

import { DETACHED } from "./api.js";
import { expiring, fill, make } from "./dom.js";
import { clock } from "./wording.js";

export class Progress {
  element = make("div");
  #running = null;

  /** Run `work(report, signal)` in place of any other. Returns whether it came to its end. */
  async run(work) {
    this.cancel();
    const running = (this.#running = new AbortController());
    const [label, time] = [make("span", { role: "status" }, "Starting…"), make("span.quiet")];
    const bar = make("progress", { "aria-label": "Progress" });
    const cancel = make("button", { onclick: () => this.cancel() }, "Cancel ", make("kbd", {}, "Esc"));
    fill(this.element, make("div.progress", {}, label, time, bar, cancel));
    let first = {};
    const report = ({ stage, done, total }) => {
      const now = performance.now() / 1000;
      if (stage !== first.stage) {
        first = { stage, done, now };
        label.textContent = `${stage}…`;
      }
      const [spent, advanced] = [now - first.now, done - first.done];
      if (total) Object.assign(bar, { max: total, value: done });
      else bar.removeAttribute("value");
      const left = advanced > 0 && `about ${clock((spent * (total - done)) / advanced)} left`;
      time.textContent = spent < 2 ? "" : left || `${clock(spent)} so far`;
    };
    let problem = null;
    try {
      await work(report, running.signal);
    } catch (error) {
      const dismiss = make("button", { onclick: () => problem.remove() }, "Dismiss");
      problem = make("p.notice.error", { role: "alert" }, make("span", {}, error.message), dismiss);
    }
    if (running.signal.aborted) return false;
    this.#running = null;
    fill(this.element, problem);
    return !problem;
  }

  get isRunning() {
    return this.#running !== null;
  }

  cancel() {
    if (!this.#running) return;
    this.#running.abort();
    this.#running = null;
    fill(this.element, expiring(make("p.notice", { role: "status" }, "Cancelled.")));
  }

  /** Stop showing the work or its error. A job on the server goes on. */
  detach() {
    this.#running?.abort(DETACHED);
    this.#running = null;
    fill(this.element);
  }
}
