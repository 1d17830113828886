import csv
import json
from pathlib import Path

import pytest


def test_prints_one_table_and_writes_its_files(cli):
    Path("=mine.json").write_text(json.dumps({"kp": [0.375, -0.075], "ki": [0.0452, -0.00318]}))
    options = ["--method", "imc,etf", "--method", "fit", "--plot", "c.png", "--csv", "c.csv"]
    done = cli("compare", "wood_berry", "=mine.json", *options)
    assert done.status == 0
    assert done.out.count("perturbed  yes") == 4
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    with open("c.csv") as file:
        assert [row["controller"] for row in csv.DictReader(file)][:4] == [
            "imc",
            "etf",
            "fit",
            "'=mine",
        ]


def test_settings_scenario_and_perturbation_reach_the_result(cli):
    options = "--set imc.lambda=5,7 --set pairing=u1,u2 --set etf.gain-margin=4 --horizon 90"
    options += " --load u1@50=0.1 --perturb gain=1.1,lag=0.9 --method imc,etf --json"
    data = cli("compare", "wood_berry", *options.split()).json()
    assert data["entries"]["imc"]["controller"]["ki"][1][1] == pytest.approx(-1 / 194)
    assert data["entries"]["etf"]["settings"]["gain_margin"] == [4, 4]
    assert data["scenario"]["loads"][0]["time"] == 50
    assert data["perturbation"] == "gains x 1.1, lags x 0.9"


def test_exits_with_1_when_no_loop_is_stable(cli):
    done = cli("compare", "depropanizer", "--method", "imc,smith", "--plot", "c.png")
    assert done.status == 1
    assert "No design from smith" in done.out
    assert "Niederlinski" in done.err
    assert "was not written" in done.err


@pytest.mark.parametrize(
    "options",
    [
        "--set lambda",
        "--set icm.lambda=1",
        "--set imc=3",
        "--set lambda=fast",
        "--perturb 1,2",
        "--perturb x",
        "no.json",
        "--csv no/c.csv",
    ],
)
def test_bad_input_exits_with_2(cli, options):
    done = cli("compare", "wood_berry", "--method", "imc", *options.split())
    assert (done.status, done.out) == (2, "")
