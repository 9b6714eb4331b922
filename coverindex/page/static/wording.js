// Puts the engine's numbers into plain words.

export const MARKS = { same: "Same work", different: "Not the same", unsure: "Unsure" };

export function clock(seconds) {
  const whole = Math.max(0, Math.round(seconds));
  const two = (number) => String(number).padStart(2, "0");
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

export const span = ({ start, end }) => `${clock(start)}–${clock(end)}`;

export const counted = (count, noun, plural = `${noun}s`) =>
  `${count.toLocaleString("en")} ${count === 1 ? noun : plural}`;

/** The title of a recording, or else its file's name or its id. */
export const titleOf = (recording) =>
  recording.title || recording.name.replace(/^(\/.*\/|([A-Z]:|\\)(\\.*)?\\)(?=.)/, "");

/** The title and the artist on one line. Each is isolated, as either may run right to left. */
export const creditOf = (recording) =>
  [titleOf(recording), recording.artist]
    .filter(Boolean)
    .map((text) => `\u2068${text}\u2069`)
    .join(" – ");

/** The verdict: a `label`, its `kind` for styling, and a sentence that says what it `means`. */
export function verdictOf({ same_work, same_recording, chords_only, e_value, confirmed, rejected }) {
  if (same_work === undefined) {
    const means = "No track stands for this music. On its timeline, T gives it a name.";
    return { label: "Not in the catalogue", kind: "unlikely", means };
  }
  const decided = "Someone had decided this before the search.";
  if (confirmed) return { label: "Confirmed", kind: "likely", means: decided };
  if (rejected) return { label: "Rejected", kind: "unlikely", means: decided };
  if (same_recording) {
    const means = "A copy of one performance, and not a cover.";
    return { label: "Same recording", kind: "likely", means };
  }
  if (chords_only) {
    const label = same_work ? "Perhaps a version: chords only" : "Similar chords only";
    return { label, kind: "doubtful", means: "The chords agree, but the melody was not recognised." };
  }
  if (same_work) {
    const label = e_value < 1e-4 ? "Very likely a version" : "Likely a version";
    return { label, kind: "likely", means: "Too alike to be chance." };
  }
  const means = "This may be chance, or a distant cover.";
  return { label: "No clear match", kind: "unlikely", means };
}

/** How the key and the tempo of B differ from those of A. */
export function changesOf({ transposition, tempo_ratio }) {
  if (!tempo_ratio) return "nothing lines up";
  // Chroma has no octaves, so ten semitones up is more plausibly two down.
  const steps = transposition > 6 ? transposition - 12 : transposition;
  const key = `${counted(Math.abs(steps), "semitone")} ${steps > 0 ? "higher" : "lower"}`;
  const percent = Math.round(100 * (tempo_ratio - 1));
  const tempo = `${Math.abs(percent)}% ${percent > 0 ? "faster" : "slower"}`;
  return `${steps ? key : "in the same key"}, ${Math.abs(percent) > 1 ? tempo : "at the same tempo"}`;
}
