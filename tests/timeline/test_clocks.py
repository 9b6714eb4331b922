import pytest

from coverindex import InputError, Unidentified, UsageError
from coverindex.timeline.clocks import Clock, StartTime

HELSINKI = "Europe/Helsinki"


@pytest.mark.parametrize(
    ("start", "zone", "expected"),
    [
        ("2025-03-30T02:30", HELSINKI, "2025-03-30T04:30:00+03:00"),
        ("2025-10-26 03:30", HELSINKI, "2025-10-26T03:30:00+02:00"),
        ("2025-06-01T23:30-04:00", None, "2025-06-02T00:30:00-04:00"),
        ("2025-06-01T12:00Z", HELSINKI, "2025-06-01T16:00:00+03:00"),
    ],
)
def test_an_hour_after_the_start(start, zone, expected):
    times = StartTime(start, zone)
    line = Unidentified(kind="unknown", start=3599.7, end=3700)
    assert Clock(times.of(["any"])[0], times.zone).dated(line).started_at == expected


@pytest.mark.parametrize(
    ("pattern", "names", "hours"),
    [
        (
            "%Y%m%d-%H",
            ["fm101-20251026-03.mp3", "fm101-20251026-03b.mp3", "20251026-04"],
            [0, 1, 2],
        ),
        ("%Y/%m/%d/%H%M", ["/logs/2025/10/26/0200.ogg"], [23]),
        ("%y%m%d_%H%z", ["251026_03+0200.wav"], [1]),
        ("%s", ["1761440400.ts"], [1]),
    ],
)
def test_times_in_names_as_the_clocks_go_back(pattern, names, hours):
    assert [time.hour for time in StartTime(pattern, HELSINKI).of(names)] == hours


@pytest.mark.parametrize(
    ("start", "zone"),
    [("noon", None), ("%H%M", None), ("%Q", None), ("now", "Mars"), ("2025-03-30T03:30", HELSINKI)],
)
def test_what_is_no_time_is_refused(start, zone):
    with pytest.raises(UsageError):
        StartTime(start, zone)


@pytest.mark.parametrize("name", ["notes.mp3", "20251340.mp3"])
def test_a_name_with_no_time_is_named(name):
    with pytest.raises(InputError, match=name):
        StartTime("%Y%m%d").of([name])
