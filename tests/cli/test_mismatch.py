import json
from pathlib import Path

import pytest

BLT = '{"Kc": [0.375, -0.075], "Ti": [8.29, 23.6]}'


@pytest.fixture
def mismatch(cli):
    Path("blt.json").write_text(BLT)
    return lambda text: cli("mismatch", "wood_berry", "blt.json", *text.split())


def test_ranges_scenario_and_files(mismatch):
    result = mismatch(
        "--gain 20% --delay 1,1.5 --together --corners --setpoint y1 --horizon 80 "
        "-o study.json --plot band.png --json"
    )
    data = result.json()
    assert (result.status, data["stable_share"], data["scenario"]["horizon"]) == (0, 1, 80)
    assert data["worst"]["factors"]["gain"] == [[1.2, 1.2], [1.2, 1.2]]
    assert data["worst"]["factors"]["delay"] == [[1.5, 1.5], [1.5, 1.5]]
    assert json.loads(Path("study.json").read_text()) == data
    assert Path("band.png").read_bytes().startswith(b"\x89PNG")


def test_an_unstable_plant_sets_the_status(mismatch):
    result = mismatch("--gain 0.2 --corners --no-responses -o study.csv")
    assert result.status == 1
    assert result.out.startswith("The loop is stable on 15 of 16 plants")
    assert len(Path("study.csv").read_text().splitlines()) == 17


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--gain 20", "share below 1"),
        ("--gain 10,20%", "one percentage"),
        ("--lag much", "takes numbers"),
        ("--no-responses --plot a.png", "Leave out"),
        ("-o study.xlsx", ".csv or .json"),
        ("-o ./blt.json", "is read by this command"),
    ],
)
def test_bad_input_loses_nothing(mismatch, arguments, message):
    result = mismatch(arguments)
    assert result.status == 2 and message in result.err
    assert [path.read_text() for path in Path().iterdir()] == [BLT]
