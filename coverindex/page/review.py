"""The page's folder, and the decisions that it works on: the index's own, or a set kept apart."""

from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from coverindex.errors import StoreError
from coverindex.index.catalogue import Catalogue
from coverindex.index.decisions import as_named_now
from coverindex.index.migration import REVIEW_FOLDER, migrate_review
from coverindex.page.refs import recording_json
from coverindex.platform.files import is_writable
from coverindex.storage.decisions import MARKS

_APART = "decisions"


class Review:
    """Decisions go into the catalogue, and the page's files into its review folder.

    With another `folder`, both go there: the decisions into an index of no tracks, which `merge`
    can bring in. Raises `StoreError` if they could not be written.
    """

    def __init__(self, catalogue: Catalogue, folder: Path | None = None) -> None:
        own = catalogue.path / REVIEW_FOLDER
        self._catalogue, self.folder = catalogue, (folder or own).absolute()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StoreError(f"{self.folder}: cannot hold decisions: {error.strerror}") from None
        with ExitStack() as stack:
            holder = catalogue
            if self.folder.resolve() != own.resolve():
                holder = stack.enter_context(closing(Catalogue(self.folder / _APART, create=True)))
                migrate_review(self.folder, holder.decisions)
            self.log, self.kept_in = holder.decisions(), holder.path
            if not (self.log.is_writable and is_writable(self.folder)):
                raise StoreError(f"{holder.path}: cannot hold decisions: it is read-only")
            self.close = stack.pop_all().close

    def page(self, mark: str | None, before: int, limit: int) -> dict[str, Any]:
        """Return the newest decisions that stand, with `mark` if given, and the count of each.

        `next` is the `before` of the following page: a time in microseconds.
        """
        standing = self.log.standing()[::-1]
        counts = Counter(decision.decision for _, decision in standing)
        found = [
            entry
            for entry in standing
            if mark in (None, entry.decision.decision) and not 0 < before <= entry.microseconds
        ]
        shown = as_named_now(self._catalogue, [decision for _, decision in found[:limit]])
        return {
            "decisions": [
                {"a": recording_json(one.a), "b": recording_json(one.b), "mark": one.decision}
                | {"by": one.by, "time": one.time}
                for one in shown
            ],
            "next": found[limit - 1].microseconds if found[limit:] else None,
            "counts": {mark: counts[mark] for mark in MARKS},
        }
