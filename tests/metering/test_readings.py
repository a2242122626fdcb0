"""Readings of every form become interval means."""

from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from curtaild.calendar import Calendar
from curtaild.metering.history import LoadHistory, MemoryArchive
from curtaild.metering.readings import MARK, MEAN, READING, REGISTER, SAMPLE, Doubt
from harness.timing import T0

CALENDAR = Calendar(ZoneInfo("UTC"))
NAN = np.nan


def row(kind, minute, value, seconds=960, channel=0, channels=1, sign=1):
    return (0, T0 + minute * 60, value, seconds, kind, channel, channels, sign)


def history_of(*batches, archive_between=False):
    history = LoadHistory(CALENDAR, MemoryArchive(), 1)
    for batch in batches:
        history.add(np.array(batch, READING))
        if archive_between:
            history.archive.store(history.changes())
            history.archived()
    return history


def means(history, count):
    return history.read(CALENDAR.slots(T0, T0 + count * 900), np.array([0]))[:, 0]


def counts(*values):
    return [row(REGISTER, 15 * n, value) for n, value in enumerate(values)]


def fine(*values):
    """Counted to the Wh."""
    return counts(*(100.001 + value for value in values))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        pytest.param([row(MEAN, 15, 7, 900)], [7, NAN], id="a mean ends at its time"),
        pytest.param([row(MEAN, 60, 4, 3600)], [4, 4, 4, 4, NAN], id="an hour's mean"),
        pytest.param([row(MEAN, 5 * n, n, 300) for n in (1, 2, 3, 4)], [2, NAN], id="five-minute means"),
        pytest.param([row(MEAN, 20, 3, 900), row(MEAN, 35, 9, 900)], [3, 7, NAN], id="means off the grid"),
        pytest.param([row(MEAN, 15, 7, 900), row(MEAN, 15, 8, 900)], [8], id="a correction wins"),
        pytest.param([row(SAMPLE, 0, 10), row(SAMPLE, 12, 60), row(SAMPLE, 15, 0)], [20], id="samples by time"),
        pytest.param([row(MEAN, 15, 7, 900), row(MEAN, 60, 4, 3600)], [7, 4], id="a coarse mean only fills gaps"),
        pytest.param(counts(1, 1e15), [NAN], id="a step beyond any load"),
        pytest.param([row(SAMPLE, 14, 5)], [5, NAN], id="a last sample speaks for its own interval"),
        pytest.param([row(SAMPLE, 0, 5), row(SAMPLE, 45, 5)], [5, NAN, NAN, 5], id="silence is not held"),
        pytest.param([row(SAMPLE, 0, -3), row(SAMPLE, 15, -3)], [-3], id="export is real"),
        pytest.param(counts(100, 101, 103), [4, 8, NAN], id="a register"),
        pytest.param([row(REGISTER, 0, 10), row(REGISTER, 60, 16)], [6, 6, 6, 6], id="an hourly register"),
        pytest.param([row(REGISTER, 0, 10), row(REGISTER, 180, 16)], [NAN] * 12, id="counts too far apart"),
        pytest.param([*counts(10, 11), row(SAMPLE, 3, 6)], [4], id="a register outranks samples"),
        pytest.param([*counts(10, 11), row(SAMPLE, 3, 99)], [NAN], id="unless they cannot both be true"),
        pytest.param(counts(100, 99, 98, 97, 98), [-4, -4, -4, 4], id="a net register"),
        pytest.param(counts(100, 101, 102, 102), [4, 4, NAN], id="less than a step is not nothing"),
        pytest.param(counts(100, 101, 102, 102, 103), [4, 4, 2, 2], id="one step is spread"),
        pytest.param(
            [row(SAMPLE, 0, 0), row(MARK, 1, Doubt.OFFLINE)], [NAN], id="a minute of an interval, then offline"
        ),
        pytest.param([row(SAMPLE, 0, 3), row(MARK, 9, Doubt.OFFLINE)], [3], id="most of an interval, then offline"),
        pytest.param([*counts(10, 11), row(MARK, 9, Doubt.NO_VOLTAGE)], [NAN], id="a mark voids a register too"),
        pytest.param([row(SAMPLE, 1, 2, channel=0, channels=2)], [NAN], id="a phase is missing"),
        pytest.param([row(SAMPLE, 1, 2, channel=n, channels=2) for n in (0, 1)], [4], id="phases add up"),
        pytest.param(
            [
                row(REGISTER, 15 * n, v, 0, c, 2, s)
                for c, s, vs in ((0, 1, (5, 6)), (1, -1, (0, 3)))
                for n, v in enumerate(vs)
            ],
            [-8],
            id="import less export",
        ),
    ],
)
def test_interval_means(rows, expected):
    np.testing.assert_allclose(means(history_of(rows), len(expected)), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("rows", "expected", "fault"),
    [
        (counts(100, 101, 0, 103, 104), [4, 4, 4, 4], "register_zero"),
        (counts(100, 101, 0.2, 1.2, 2.2), [4, NAN, NAN, 4], "register_reset"),
        (counts(99998, 99999, 0, 1, 2), [4, NAN, NAN, 4], "register_reset"),
        (counts(100, 101, 100.9, 103, 104), [4, 4, 4, 4], "register_fell"),
        (counts(100, 101, 9e6, 103, 104), [4, 4, 4, 4], "spike"),
        (counts(100, 101, 102, 9e6, 9e6 + 1, 9e6 + 2), [4, 4, NAN, 4, 4], "spike"),
        (fine(0, 1, 2, 2, 4, 5), [4] * 5, "stale_value"),
        (fine(0, 1, 2, 2, 2, 5), [4] * 5, "stale_value"),
        (fine(0, 1, *[2] * 40, 42, 43), [4, 4, *[NAN] * 40, 4], "stale_value"),
        (counts(100, 101, 100.9, 100.9, 100.9, 105, 106), [4] * 6, "register_fell"),
        (fine(9, 10, 2, 3, 13, 14), [4, NAN, NAN, NAN, 4], "register_fell"),
        ([row(SAMPLE, n, 32000 if n == 7 else 4) for n in range(16)], [4], "spike"),
    ],
)
@pytest.mark.parametrize("singly", [False, True])
def test_a_meter_that_lies_shows_no_false_reduction_and_is_counted_once(rows, expected, fault, singly):
    history = history_of(*([[each] for each in rows] if singly else [rows]), archive_between=singly)
    np.testing.assert_allclose(means(history, len(expected)), expected, rtol=1e-5)
    assert history.faults[fault] == 1


@pytest.mark.parametrize("intervals", [1, 3, 60])
def test_a_load_that_is_really_off_reads_as_zero_at_once_and_ever_after(intervals):
    rows, expected = fine(0, 1, 2, *[2] * intervals, 3, 4), [4, 4, *[0] * intervals, 4, 4]
    for heard in (len(rows) - 2, len(rows)):
        history = history_of(*([each] for each in rows[:heard]), archive_between=True)
        np.testing.assert_allclose(means(history, heard - 1), expected[: heard - 1], rtol=1e-5)


@given(
    st.sampled_from([MEAN, SAMPLE, REGISTER]),
    st.lists(st.integers(0, 600), min_size=2, max_size=25, unique=True),
    st.randoms(),
)
def test_order_repeats_and_archiving_change_nothing(kind, minutes, random):
    values = {
        minute: minute + 5 if kind == REGISTER and random.random() < 0.8 else random.randint(0, 50)
        for minute in minutes
    }
    rows = [row(kind, minute, values[minute], 600) for minute in sorted(minutes)]
    shuffled = random.sample(rows + rows[::3], len(rows + rows[::3]))
    expected = means(history_of(rows), 42)
    np.testing.assert_array_equal(means(history_of(*([each] for each in shuffled), archive_between=True), 42), expected)


@given(st.lists(st.tuples(st.integers(1, 40), st.floats(0.01, 9)), min_size=1, max_size=20))
def test_a_register_keeps_its_energy(steps):
    minutes, totals = (np.cumsum([0, *column]) for column in zip(*steps, strict=True))
    end = (minutes[-1] // 15 + 1) * 15
    rows = [
        row(REGISTER, minute, 50 + total)
        for minute, total in zip([*minutes, end], [*totals, totals[-1] + 1], strict=True)
    ]
    history = history_of(rows)
    if not np.isnan(kw := means(history, end // 15)).any() and not history.faults.total():
        assert kw.sum() / 4 == pytest.approx(totals[-1] + 1, rel=1e-4)
