import csv
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CASE = """
version = 1
title = "<b>$x^$ | y</b>"
plant = { elements = [["2 exp(-s)/(5s+1)"]] }
weights = { uncertainty = 0.2, performance = "(s/2+0.05)/s" }
plots = [{ kind = "responses" }, { kind = "nyquist" }, { kind = "uncertainty" }, { kind = "mu" }]
[controllers."=a|b"]
method = "etf"
checks = [{ figure = "gain_margin", published = 5 }]
"""


def test_writes_tables_and_plots_in_which_names_stay_text(cli):
    Path("my case.toml").write_text(CASE)
    done = cli("case", "my case.toml", "--out", "new/folder")
    assert done.status == 0
    assert done.out.rstrip().endswith("Passed: 1 of 1 numbers are as stated.")
    page = Path("new/folder/my case.md").read_text()
    assert page.startswith(r"# \<b\>\$x^\$ \| y\</b\>")
    assert r"| =a\|b | gain_margin |" in page
    assert "(my%20case-2-nyquist.png)" in page
    assert len(list(Path("new/folder").glob("*.png"))) == 4
    with open("new/folder/my case.csv") as file:
        (row,) = csv.DictReader(file)
    assert (row["controller"], float(row["reproduced"])) == ("'=a|b", pytest.approx(5))


def test_one_failing_case_in_a_folder_gives_status_1(cli):
    Path("good.toml").write_text(CASE)
    Path("bad.toml").write_text(CASE.replace("published = 5", "published = 6"))
    done = cli("case", ".", "--json")
    assert done.status == 1
    assert [case["passed"] for case in done.json()["cases"]] == [False, True]


def test_a_broken_file_is_refused_before_any_work(cli):
    Path("good.toml").write_text(CASE)
    Path("worse.toml").write_text("version = 1")
    done = cli("case", "good.toml", "worse.toml", "--out", "out")
    assert (done.status, done.out) == (2, "")
    assert not Path("out").exists()


@pytest.mark.parametrize(("name", "status"), [("chen_hvac", 0), ("nobody", 2)])
def test_the_script_runs_a_case_by_name(monkeypatch, tmp_path, name, status):
    monkeypatch.setattr(sys, "argv", ["reproduce.py", name, "--out", str(tmp_path)])
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(ROOT / "scripts" / "reproduce.py"), run_name="__main__")
    assert stop.value.code == status
    assert (tmp_path / f"{name}.md").exists() == (status == 0)
