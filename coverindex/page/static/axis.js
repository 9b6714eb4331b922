// Draws two recordings on one time axis, with their matching passages and what joins them.
//
// Times are seconds from the beginning of each file, as in the engine's passages.

import { fill, make, stretch } from "./dom.js";
import { clock, span, titleOf } from "./wording.js";

const SVG = "http://www.w3.org/2000/svg";
const LONG_SECONDS = 720;
const TICK_SECONDS = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600];
const THREADS = 28;

/** Round times along the stretch of `length` seconds from `from`. */
export function ticks(from, length) {
  const step = TICK_SECONDS.find((seconds) => length / seconds <= 8) ?? 7200;
  const marks = [];
  const last = from + (innerWidth < 600 ? 0.86 : 0.94) * length; // Leaves room for its label.
  for (let time = Math.ceil(from / step) * step; time < last; time += step) {
    const share = (time - from) / length;
    marks.push(stretch(make("span", {}, clock(time)), share, share));
  }
  return make("div.ticks", { "aria-hidden": "true" }, marks);
}

export class Axis {
  #heads = {};
  #clocks = {};
  #names = {};
  #from = {};
  #length;

  /** Draw `pair` into `element`. `seek(key, time)` and `hear(key)` are called on clicks. */
  constructor(element, pair, seek, hear) {
    const shown = { a: shownPart(pair.a, pair.passages.a), b: shownPart(pair.b, pair.passages.b) };
    this.#from = { a: shown.a.start, b: shown.b.start };
    this.#length = Math.max(shown.a.end - shown.a.start, shown.b.end - shown.b.start);
    const lane = (key) => this.#lane(key, shown[key], pair.passages[key], seek);
    const name = (key) => this.#name(key, pair, hear);
    const apart = Math.abs(this.#from.a - this.#from.b) > 0.5;
    element.classList.toggle("faint", !pair.isMatch);
    fill(
      element,
      name("a"),
      apart && ticks(this.#from.a, this.#length),
      lane("a"),
      this.#threads(pair.times),
      lane("b"),
      ticks(this.#from.b, this.#length),
      name("b"),
    );
  }

  /** Move both playheads to `times`, and show which recording is `heard`. */
  update(times, heard) {
    for (const key of ["a", "b"]) {
      const share = Math.min(1, Math.max(0, this.#share(key, times[key])));
      this.#heads[key].style.left = `${100 * share}%`;
      this.#heads[key].classList.toggle("heard", key === heard);
      this.#names[key].setAttribute("aria-pressed", key === heard);
      this.#clocks[key].textContent = clock(times[key]);
    }
  }

  #share(key, time) {
    return (time - this.#from[key]) / this.#length;
  }

  #lane(key, shown, passage, seek) {
    const over = (kind, { start, end }) =>
      stretch(make(kind), this.#share(key, start), this.#share(key, end));
    const onclick = (event) => {
      const box = event.currentTarget.getBoundingClientRect();
      seek(key, this.#from[key] + (this.#length * (event.clientX - box.left)) / box.width);
    };
    return make(
      `div.lane.${key}`,
      { onclick, title: "Click to move both recordings to this place" },
      over("div.whole", shown),
      passage && over("div.passage", passage),
      (this.#heads[key] = make("div.head")),
    );
  }

  #name(key, pair, hear) {
    const [recording, passage] = [pair[key], pair.passages[key]];
    const notes = [
      recording.artist,
      passage && `${pair.isMatch ? "matches" : pair.times.length ? "comes closest" : "heard"} at ${span(passage)}`,
      recording.is_midi && "MIDI, played on a plain synthesiser",
    ].filter(Boolean);
    return (this.#names[key] = make(
      `button.recording.${key}`,
      { onclick: () => hear(key), title: recording.name },
      make("span.letter", {}, key.toUpperCase()),
      make(
        "span.texts",
        {},
        make("bdi.title", {}, titleOf(recording)),
        make("span.quiet", {}, notes.flatMap((note, n) => [n && " · ", make("bdi", {}, note)])),
        recording.silent && make("span.silent", {}, `No audio: ${recording.silent}.`),
      ),
      (this.#clocks[key] = make("span.clock", { "aria-hidden": "true" })),
    ));
  }

  #threads(times) {
    const picture = document.createElementNS(SVG, "svg");
    const path = picture.appendChild(document.createElementNS(SVG, "path"));
    const step = Math.ceil(times.length / THREADS);
    const drawn = times.filter((_, n) => n % step === 0 || n === times.length - 1);
    const lines = drawn.map(([a, b]) => `M${this.#share("a", a)} 0L${this.#share("b", b)} 1`);
    path.setAttribute("d", lines.join(""));
    picture.setAttribute("viewBox", "0 0 1 1");
    picture.setAttribute("preserveAspectRatio", "none");
    picture.setAttribute("aria-hidden", "true");
    return picture;
  }
}

/** All of a song, but only the surroundings of the passage in a concert or an album. */
function shownPart(recording, passage) {
  const isShort = recording.end - recording.start < LONG_SECONDS && !recording.part;
  if (!passage || isShort) return recording;
  const margin = Math.max(15, (passage.end - passage.start) / 5);
  return {
    start: Math.max(recording.start, passage.start - margin),
    end: Math.min(recording.end, passage.end + margin),
  };
}
