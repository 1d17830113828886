import csv
from pathlib import Path

import pytest
from scipy.io import loadmat


@pytest.fixture
def export(cli):
    Path("blt.json").write_text('{"Kc": [0.375, -0.075], "Ti": [8.29, 23.6], "time_unit": "min"}')
    return lambda *arguments: cli("export", "wood_berry", "blt.json", *arguments)


def test_a_table_and_its_csv(export):
    result = export("--form", "standard", "--unit", "s", "-o", "gains.csv")
    assert (result.status, result.err) == (0, "Saved gains.csv.\n")
    assert "Ti (s)" in result.out and "497.4" in result.out
    rows = list(csv.DictReader(Path("gains.csv").read_text().splitlines()))
    assert float(rows[1]["Ti (s)"]) == pytest.approx(1416)


def test_a_band_as_json(export):
    result = export("--form", "band", "--input-spans", "3,6", "--output-spans", "20,40", "--json")
    assert [row["band"] for row in result.json()["records"]] == pytest.approx([40, 200])


def test_mat_files(export):
    assert export("-o", "k.mat").status == 0
    assert loadmat("k.mat")["Kp"].tolist() == [[0.375, 0], [0, -0.075]]
    assert export("--sample-time", 5, "--unit", "s", "-o", "d.mat").status == 0
    assert loadmat("d.mat", simplify_cells=True)["discrete"]["Ts"] == 5


def test_sampling_warns_and_then_fails(export):
    slow = export("--sample-time", 2)
    assert slow.status == 0 and slow.err.count("eats the margin") == 1
    broken = export("--sample-time", 12, "--json")
    assert broken.status == 1 and broken.json()["stable"] is False and "UNSTABLE" in broken.err


def test_unstable_gains_fail(export):
    Path("blt.json").write_text('{"kp": [5, -5], "ki": 0}')
    result = export()
    assert result.status == 1 and "UNSTABLE" in result.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--form band", "--input-spans"),
        ("--form standard --sample-time 1", "one form"),
        ("--form standard -o k.mat", "parallel form"),
        ("--rule backward", "needs --sample-time"),
        ("--sample-time 0 -o k.csv", "above 0"),
        ("--unit week", "cannot be converted"),
        ("-o blt.json", ".csv or .mat"),
        ("-o missing/k.csv", "folder"),
    ],
)
def test_bad_input_writes_nothing(export, arguments, message):
    result = export(*arguments.split())
    assert result.status == 2 and message in result.err
    assert [path.name for path in Path().iterdir()] == ["blt.json"]
