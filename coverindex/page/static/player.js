// Plays one recording of a pair, and keeps the other at the same place in the music.

import { post } from "./api.js";
import { Axis } from "./axis.js";
import { byId, fill, make, notify } from "./dom.js";
import { changesOf, clock, titleOf, verdictOf } from "./wording.js";

const OTHER = { a: "b", b: "a" };
const PHRASE_LEAD_SECONDS = 1; // The time of a word is only a guess within its line.
const PHRASE_CHARACTERS = 70;
const audio = { a: byId("audio-a"), b: byId("audio-b") };

let pair = null; // Both recordings, their passages, and the times that correspond.
let axis = null;
let loading = null;
let heard = "b";
let playing = false;
let problem = ""; // Why the pair cannot be played, or only in part.
let idleTime = 0; // The place in a recording that has no audio to keep it.

/** Show a pair at its passage, and go on playing if the last one was. Null hides the player. */
export async function load(item) {
  loading?.abort();
  const { signal } = (loading = new AbortController());
  pair = null;
  problem = "";
  for (const element of Object.values(audio)) {
    element.removeAttribute("src");
    element.load(); // Hangs up, so that the server stops decoding.
  }
  byId("player").hidden = !item;
  byId("player").setAttribute("aria-busy", true);
  if (!item) return pause();
  try {
    const found = await post("pair", { a: item.a, b: item.b }, signal);
    // A search has tested the pair against the whole catalogue, which counts for more.
    item.evidence ??= found.evidence;
    begin(found, item);
  } catch (error) {
    if (signal.aborted) return;
    fill(byId("verdict"), "This pair cannot be played").className = "";
    fill(byId("meaning"));
    fill(byId("changes"));
    fill(byId("phrases"));
    fill(byId("axis"), make("p.notice.error", { role: "alert" }, error.message));
    problem = "There is nothing to play.";
    pause();
  }
  byId("player").setAttribute("aria-busy", false);
}

export function toggle() {
  if (playing) pause();
  else play();
}

/** Hear the recording `key`, by default the other one, from the same place in the music. */
export function hear(key = OTHER[heard]) {
  if (!pair || key === heard) return;
  if (!pair[key].audio) return notify(`${titleOf(pair[key])} has no audio to switch to.`, "note");
  const time = corresponding(heard, position());
  audio[heard].pause();
  heard = key;
  place(key, time);
  if (playing) play();
  show();
}

export function replay() {
  if (!pair) return;
  toPassage();
  play();
}

export function skip(seconds) {
  if (pair) seek(heard, position() + seconds);
}

function begin(found, { evidence, verdict = verdictOf(evidence), first }) {
  pair = { ...found, passages: { a: evidence.passage_a, b: evidence.passage_b } };
  pair.tempo = evidence.tempo_ratio ?? 1;
  fill(byId("verdict"), verdict.label).className = verdict.kind;
  const changes = evidence.tempo_ratio ? `B is ${changesOf(evidence)}.` : "Nothing lines up.";
  fill(byId("meaning"), verdict.means);
  fill(byId("changes"), pair.b.kind !== "title" && changes);
  fill(byId("phrases"), (evidence.words?.shared ?? []).slice(0, 3).map(phraseButton));
  pair.isMatch = verdict.kind !== "unlikely";
  axis = new Axis(byId("axis"), pair, seek, hear);
  for (const key of ["a", "b"]) if (pair[key].audio) audio[key].src = pair[key].audio;
  // A match is heard first, but an occurrence is heard as the long recording has it.
  first ??= pair.a.part ? "a" : "b";
  heard = pair[first].audio || !pair[OTHER[first]].audio ? first : OTHER[first];
  if (!pair[heard].audio) problem = "There is nothing to play: neither recording has audio.";
  else if (!pair[OTHER[heard]].audio) problem = `Only ${heard.toUpperCase()} has audio to play.`;
  toPassage();
  if (playing) play();
}

/** A phrase that both recordings sing, which plays from there. A lyric sheet has no times. */
function phraseButton({ text, query_start, reference_start }) {
  const starts = { a: query_start, b: reference_start };
  const keys = ["a", "b"].filter((key) => pair[key].audio && starts[key] !== null);
  const onclick = () => {
    if (!pair) return;
    if (!keys.includes(heard)) hear(keys[0]);
    seek(heard, starts[heard] - PHRASE_LEAD_SECONDS);
    play();
  };
  const times = keys.map((key) => `${key.toUpperCase()} ${clock(starts[key])}`).join(", ");
  const words = make("bdi", {}, `“${text.length > PHRASE_CHARACTERS ? `${text.slice(0, PHRASE_CHARACTERS)}…` : text}”`);
  return make("button", { onclick, disabled: !keys.length }, words, " ", make("span.quiet", {}, times));
}

function play() {
  playing = pair ? Boolean(pair[heard].audio) : !problem; // A pair that is loading will play.
  if (pair && playing) {
    if (audio[heard].ended) toPassage();
    if (audio[heard].error) reconnect(heard);
    // A pause or another pair interrupts this, and the `error` event reports real failures.
    audio[heard].play().catch((error) => error.name === "NotAllowedError" && pause());
  }
  show();
}

function pause() {
  playing = false;
  audio[heard].pause();
  show();
}

function reconnect(key) {
  const time = audio[key].currentTime;
  audio[key].load();
  audio[key].currentTime = time;
}

function toPassage() {
  seek(heard, pair.passages[heard]?.start ?? pair[heard].start);
}

function seek(key, time) {
  if (!pair) return;
  place(key, time);
  place(OTHER[key], corresponding(key, within(key, time)));
  show();
}

function place(key, time) {
  if (pair[key].audio) audio[key].currentTime = within(key, time) - pair[key].start;
  else if (key === heard) idleTime = within(key, time);
}

function position() {
  return pair[heard].audio ? pair[heard].start + audio[heard].currentTime : idleTime;
}

function within(key, time) {
  return Math.max(pair[key].start, Math.min(time, pair[key].end - 0.5));
}

/**
 * The time in the other recording that answers to `time` in `key`.
 *
 * It counts on from the nearest aligned moment, since an alignment may jump over a repeat.
 */
function corresponding(key, time) {
  const [from, to] = key === "a" ? [0, 1] : [1, 0];
  let nearest = pair.times[0] ?? [pair.a.start, pair.b.start];
  for (const step of pair.times) {
    if (Math.abs(step[from] - time) < Math.abs(nearest[from] - time)) nearest = step;
  }
  const pace = key === "a" ? 1 / pair.tempo : pair.tempo;
  return within(OTHER[key], nearest[to] + (time - nearest[from]) * pace);
}

function show() {
  const playable = ["a", "b"].filter((key) => pair?.[key].audio).length;
  byId("play").firstChild.textContent = playing ? "Pause" : "Play";
  byId("switch").firstChild.textContent = `Switch to ${OTHER[heard].toUpperCase()}`;
  byId("play").disabled = byId("replay").disabled = !playable;
  byId("switch").disabled = playable < 2;
  if (byId("unplayable").textContent !== problem) fill(byId("unplayable"), problem);
  if (!pair) return;
  const times = { [heard]: position(), [OTHER[heard]]: corresponding(heard, position()) };
  axis.update(times, playable ? heard : null);
}

for (const [key, element] of Object.entries(audio)) {
  element.addEventListener("timeupdate", show);
  // The end of the sound, or the keyboard's own media keys.
  for (const event of ["play", "pause"]) {
    element.addEventListener(event, () => {
      if (pair?.[key].audio && key === heard) playing = !element.paused;
      show();
    });
  }
  element.addEventListener("error", () => {
    if (!pair || key !== heard) return;
    notify(`${titleOf(pair[key])} cannot be played. Check that the server is still running.`);
    pause();
  });
}
byId("play").addEventListener("click", toggle);
byId("switch").addEventListener("click", () => hear());
byId("replay").addEventListener("click", replay);
