import pytest

from coverindex import InputError
from coverindex.evaluation.labels import list_labelled
from tests.systems import needs


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"\0")


def roles(listing):
    return [(m.entry.path.name, m.work, m.may_query, m.is_target) for m in listing.entries]


def test_covers80_as_a_folder_and_as_its_two_lists(tmp_path):
    touch(tmp_path, "covers32k/Gold/a+01.mp3", "covers32k/Gold/b+Vol.2.mp3", "loose.mp3")
    assert [role[:2] for role in roles(list_labelled(tmp_path))] == [
        ("loose.mp3", None),
        ("a+01.mp3", "Gold"),
        ("b+Vol.2.mp3", "Gold"),
    ]
    first, second = tmp_path / "covers32k/list1.list", tmp_path / "covers32k/list2.list"
    first.write_text("Gold/a+01\n")
    second.write_text("Gold/b+Vol.2\n")
    assert roles(list_labelled(second, queries=first)) == [
        ("b+Vol.2.mp3", "Gold", False, True),
        ("a+01.mp3", "Gold", True, False),
    ]


def test_da_tacos_takes_one_kind_of_feature(tmp_path):
    touch(tmp_path, "hpcp/W_1/P_1_hpcp.h5", "hpcp/W_1/P_12_hpcp.h5", "hpcp/W_2/P_3_hpcp.h5")
    assert [m.work for m in list_labelled(tmp_path).entries] == ["W_1", "W_1", "W_2"]
    touch(tmp_path, "cens/W_1/P_1_cens.h5")
    with pytest.raises(InputError, match="W_1/P_1 twice"):
        list_labelled(tmp_path)


@needs("symbolic links")
def test_a_file_counts_once_and_distractors_have_no_work(tmp_path):
    touch(tmp_path, "a.mp3", "b.mp3")
    (tmp_path / "link.mp3").symlink_to("a.mp3")
    (tmp_path / "main.csv").write_text("path,id,work\na.mp3,1,x\nlink.mp3,2,x\n")
    (tmp_path / "more.csv").write_text("path,id,work\nb.mp3,1,x\na.mp3,2,y\n")
    listing = list_labelled(tmp_path / "main.csv", distractors=tmp_path / "more.csv")
    assert roles(listing) == [("a.mp3", "x", True, True), ("b.mp3", None, False, True)]
    assert len({labelled.entry.id for labelled in listing.entries}) == 2
    assert "listed twice" in listing.warnings[0]
