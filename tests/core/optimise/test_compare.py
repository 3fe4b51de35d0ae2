"""`compare` treats all methods alike, and says how."""

import csv
import re

import pytest

import dfrelay as library
from tests.support import dfrelay

METHODS = "balance", "proximal"


def compared(folder, *flags):
    """Each method's rounds and coordinator period as they are printed, and all that is printed."""
    shown = dfrelay("compare", "paper", "--out", folder / "rounds.csv", *flags).stdout
    rows = re.findall(r"^(balance|proximal) +((?:over )?\d+) .* (\w+)$", shown, re.MULTILINE)
    return {method: (rounds, period) for method, rounds, period in rows}, shown


def solved(method, **settings):
    return library.solve(library.load("paper"), method=method, **settings)


@pytest.mark.parametrize(("period", "ours", "theirs"), [("1", "15", "84"), ("10", "83", "186")])
def test_a_period_that_is_given_holds_for_every_method(tmp_path, period, ours, theirs):
    rows, shown = compared(tmp_path, "--coordinator-period", period)
    assert rows == {"balance": (ours, period), "proximal": (theirs, period)}
    assert f"every method has the same coordinator period: {period}\n" in shown


def test_otherwise_each_method_is_shown_and_written_at_its_best_period(tmp_path):
    rows, shown = compared(tmp_path)
    assert "its best coordinator period of these: 1, 2, 5, 10\n" in shown
    written = list(csv.DictReader((tmp_path / "rounds.csv").read_text().splitlines()))
    for method in METHODS:
        rounds, period = min(
            (solved(method, coordinator_period=p).rounds, p) for p in (1, 2, 5, 10)
        )
        assert rows[method] == (str(rounds), str(period))
        assert sum(bool(row[f"gap:{method}"]) for row in written) == rounds


def test_a_method_that_is_never_proven_is_shown_at_the_period_that_came_closest(tmp_path):
    rows, _ = compared(tmp_path, "--max-rounds", 40)
    gaps = {p: solved("proximal", coordinator_period=p, max_rounds=40).gap for p in (1, 2, 5, 10)}
    assert rows["proximal"] == ("over 40", str(min(gaps, key=gaps.get)))


def test_with_fixed_shares_no_method_has_a_period(tmp_path):
    rows, _ = compared(tmp_path, "--fixed-shares")
    assert rows == {each: (str(solved(each, fixed_shares=True).rounds), "none") for each in METHODS}


def test_a_mesh_is_refused_because_none_of_the_methods_solves_one(tmp_path):
    said = dfrelay("compare", "mesh", "--out", tmp_path / "rounds.csv", expect=2).stderr
    assert "is a mesh" in said and "all for the paper's model" in said
    assert "balance" not in said
