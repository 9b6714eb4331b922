"""An index of each released format opens, whole. These fixtures are never made again."""

import shutil

from coverindex import Index
from tests.music import ROOT, progression


def test_format_1(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-1", tmp_path / "index")
    with Index(tmp_path / "index") as index:
        assert [(track.id, track.metadata) for track in index.tracks()] == [
            ("first", {"work": "007", "title": "Déjà"}),
            ("second", {"work": "007"}),
            ("other", {}),
        ]
        assert index.verify().damaged == []
        matches = index.query_id("first").matches
        assert [(match.id, match.same_work) for match in matches] == [
            ("first", True),
            ("second", True),
            ("other", False),
        ]
        assert matches[1].transposition == 5
        assert index.add_recording("new", progression(9)).added == 1
        assert index.query(progression(9)).matches[0].id == "new"
