import html
import re
import shlex
from pathlib import Path

import pytest

import freqtune as ft
from freqtune.present.page import sections

MODEL = 'elements = [["2 exp(-s)/(5s+1)"]]\n'
AWKWARD = "it's my $plant.toml"


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    monkeypatch.setattr(sections, "picture", lambda draw, caption: caption)


def page(name="report.html"):
    return Path(name).read_text(encoding="utf-8")


def commands(name="report.html"):
    lines = re.findall("<code>freqtune (.*?)</code>", page(name))
    return [shlex.split(html.unescape(line)) for line in lines]


def test_the_printed_command_writes_the_same_page(cli):
    Path(AWKWARD).write_text(MODEL)
    Path("controller.json").write_text('{"kp": 1, "ki": 0.2}')
    options = ["--time-unit", "min", "--load", "u1@3=-1", "--load", "u1@9", "--input-limits=-2:2"]
    result = cli("report", AWKWARD, "controller.json", *options, "--title", "A & B", "-o", "a.html")
    assert (result.status, result.out) == (0, "The closed loop is stable.\n")
    (command,) = commands("a.html")
    assert cli(*command).status == 0
    assert page() == page("a.html")


def test_without_a_controller_it_tunes(cli):
    result = cli("report", "wood_berry", "--method", "blt", "--json")
    assert result.status == 0 and result.json()["report"]["stable"]
    assert commands()[0][:4] == ["tune", "wood_berry", "--method", "blt"]


def test_specifications_are_shown_only_for_the_loop_that_was_saved(cli):
    plant = ft.load_plant("wood_berry")
    ft.save_controller("blt.json", ft.tune_blt(plant))
    assert cli("report", "wood_berry", "blt.json").status == 0
    assert "meets every specification" in page()
    ft.save_controller("blt.json", ft.tune_blt(plant.perturbed(delay=0.9)))
    assert "saved for another plant" in cli("report", "wood_berry", "blt.json").err
    assert "pecification" not in page()


def test_an_unstable_loop_still_gets_its_page(cli):
    Path("hot.json").write_text('{"kp": [5, -5], "ki": 0}')
    result = cli("report", "wood_berry", "hot.json")
    assert result.status == 1 and "UNSTABLE" in result.out and "Do not use" in page()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gains.json --method blt", "Leave out"),
        ("gains.json", "no such file"),
        ("--method magic", "must be one of"),
        ("--method blt -o report.pdf", ".html"),
        ("--method blt --setpoint y9", "y1, y2"),
    ],
)
def test_bad_input_writes_nothing(cli, arguments, message):
    result = cli("report", "wood_berry", *arguments.split())
    assert result.status == 2 and message in result.err
    assert not list(Path().iterdir())
