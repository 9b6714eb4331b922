"""Turns decisions on pairs into a `work` label for each recording."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence

Link = tuple[str, str]


class _Sets:
    """Disjoint sets of names, which never join across a pair that is `apart`."""

    def __init__(self, names: Sequence[str], apart: Sequence[Link]) -> None:
        self.members = {name: [name] for name in names}
        self._rivals: dict[str, set[str]] = {name: set() for name in names}
        for one, other in apart:
            self._rivals[one].add(other)
            self._rivals[other].add(one)

    def join(self, one: str, other: str) -> bool:
        """Whether the two are now in one set."""
        small, large = sorted((self.members[one], self.members[other]), key=len)
        if small is large:
            return True
        if any(self.members[rival] is large for name in small for rival in self._rivals[name]):
            return False
        large += small
        self.members.update(dict.fromkeys(small, large))
        return True


def label_works(
    metadata: Mapping[str, Mapping[str, str]], same: Sequence[Link], different: Sequence[Link]
) -> tuple[dict[str, str], list[Link]]:
    """A label for each recording in `metadata`, and the links of `same` that had to be left out.

    Links join recordings in the order given, and then the labels that they already have do, but
    nothing joins a pair that is `different`. A work keeps the commonest label of its recordings.
    One that has none is named after a title, with a digest that tells it from its namesakes.
    """
    sets = _Sets(list(metadata), different)
    contradicted = [link for link in same if not sets.join(*link)]
    first_with: dict[str, str] = {}
    for name, texts in metadata.items():
        if label := texts.get("work"):
            sets.join(first_with.setdefault(label, name), name)
    works = [sorted(members) for name, members in sets.members.items() if name == members[0]]
    labels: dict[str, str] = {}
    taken: set[str | None] = {None, ""}
    for members in sorted(works, key=lambda members: (-len(members), members)):
        known = Counter(metadata[name].get("work") for name in members)
        label = next((label for label, _ in known.most_common() if label not in taken), None)
        if not label:
            title = next(filter(None, (metadata[name].get("title") for name in members)), "work")
            digest = hashlib.sha256(ascii(members).encode()).hexdigest()[:8]
            label = f"{title} ({digest})"
        taken.add(label)
        labels |= dict.fromkeys(members, label)
    return labels, contradicted
