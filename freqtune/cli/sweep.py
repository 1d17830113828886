"""freqtune sweep"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from freqtune import limits
from freqtune.cli.compare import _value
from freqtune.cli.console import print_json, print_text, say
from freqtune.cli.invocation import refuse_overwriting_inputs
from freqtune.cli.options import AsJson, check_outputs, numbers
from freqtune.cli.plant_options import takes_plant
from freqtune.cli.scenario_options import ScenarioChoice, takes_scenario
from freqtune.errors import InfeasibleError, InputError
from freqtune.io.atomic import write_atomically
from freqtune.model.plant import Plant
from freqtune.tuning.methods import METHODS

Text = str | None
Texts = list[str] | None


def _option(panel: str, metavar: str | None, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text, rich_help_panel=panel)


def _swept(flag: str, text: str) -> Any:
    return _option("What is swept", "VALUES", text, flag)


@takes_plant
@takes_scenario
def sweep(
    context: typer.Context,
    plant: Plant,
    scenario: ScenarioChoice,
    ell: Annotated[
        Text, _swept("--ell", "A list (0.6,0.7), or FIRST:LAST:COUNT (0.5:0.85:8).")
    ] = None,
    alpha: Annotated[Text, _swept("--alpha", "The same for the angle, in degrees.")] = None,
    lambda_: Annotated[Text, _swept("--lambda", "A rule's closed-loop time constant.")] = None,
    ms: Annotated[Text, _swept("--ms", "The optimiser's limit on the peak of S.")] = None,
    over: Annotated[
        Texts,
        _option(
            "What is swept",
            "NAME=VALUES",
            "Any other setting, or one loop's as in ell_y1=0.5:0.8:4. Repeatable.",
        ),
    ] = None,
    loops: Annotated[
        Text, _option("What is swept", "NAME,...", "Sweep only these outputs' loops.")
    ] = None,
    others: Annotated[
        Texts,
        _option(
            "What is swept", "NAME=VALUE", "The other loops' value, as in ell=0.8. Repeatable."
        ),
    ] = None,
    method: Annotated[
        Text,
        _option("Method", "NAME", f"{', '.join(METHODS)}. Default: eltf, or optimise with --ms."),
    ] = None,
    form: Annotated[Text, _option("Method", "FORM", "pi or pid.", "--form")] = None,
    settings: Annotated[
        Texts,
        _option(
            "Method", "NAME=VALUE", "A fixed setting, as in decoupling=none. Repeatable.", "--set"
        ),
    ] = None,
    figures: Annotated[
        Texts,
        _option(
            "Results",
            "NAME,...",
            "Figures to map. Those such as peak_sensitivity and disk_margin are worked out too.",
            "--figure",
        ),
    ] = None,
    best: Annotated[
        Text, _option("Results", "FIGURE", "Print the design with the best such figure, as in iae.")
    ] = None,
    where: Annotated[
        Texts,
        _option(
            "Results", "CONDITION", "Choose only among cells such as 'gain_margin>=3'. Repeatable."
        ),
    ] = None,
    highest: Annotated[
        bool | None,
        _option(
            "Results",
            None,
            "Which end of the figure is best, if not the usual one.",
            "--highest/--lowest",
        ),
    ] = None,
    save_best: Annotated[
        Path | None, _option("Results", "FILE", "Save the best design as a controller file.")
    ] = None,
    out: Annotated[
        Path | None,
        _option(
            "Results",
            "FILE",
            "Save the table (.csv, .json), and the cells as they come: the same command resumes.",
            "--out",
            "-o",
        ),
    ] = None,
    csv: Annotated[
        Path | None, _option("Results", "FILE", "Only save the table as CSV.", "--csv")
    ] = None,
    plot: Annotated[
        Path | None, _option("Results", "FILE", "Save the contour maps (.png, .svg or .pdf).")
    ] = None,
    pareto: Annotated[Path | None, _option("Results", "FILE", "Save the Pareto front.")] = None,
    jobs: Annotated[int, typer.Option(metavar="N", help="Workers; -1 uses all cores.")] = 1,
    as_json: AsJson = False,
) -> None:
    """Design for every combination of some settings, and show the trade-off.

    The exit status is 1 if no cell has a stable design, or none meets --where.
    """
    from freqtune.studies.sweep.plan import plan_for
    from freqtune.studies.sweep.run import carry_out

    check_outputs(out, csv, save_best, plot, pareto)
    for image in (plot, pareto):
        check_outputs(plot=image)
    refuse_overwriting_inputs(context, "out", "csv", "save_best", "plot", "pareto")
    named = {"ell": ell, "alpha": alpha, "lambda": lambda_, "ms": ms}
    axes = [(name, text) for name, text in named.items() if text is not None]
    swept = _table([*axes, *_pairs(over, "--over")])
    fixed = _table([*_pairs(settings, "--set"), *([("form", form)] if form else [])])
    mapped = [name.strip() for text in figures or () for name in text.split(",")]
    plan = plan_for(
        plant,
        method,
        {name: _values(text, name) for name, text in swept.items()},
        {name: _value(text) for name, text in fixed.items()},
        None if loops is None else [name.strip() for name in loops.split(",")],
        {name: _value(text) for name, text in _table(_pairs(others, "--others")).items()},
        scenario.scenarios(plant) if scenario.given else None,
        _report_figures([*mapped, best or "", *(where or ())]),
    )
    choosing = bool(best or where or save_best or highest is not None)
    _rehearse(plan, mapped, best, where, highest, plot is not None)
    grid = carry_out(plan, jobs, out, None)
    if csv is not None:
        write_atomically(csv, grid.to_csv())
    _draw(grid, plot, pareto, mapped, best, where, highest)
    for file in filter(None, (out, csv, plot, pareto)):
        say(f"Saved {file}.")
    design, failure = None, ""
    try:
        design = grid.best(best, where=where, highest=highest) if choosing else None
    except InfeasibleError as error:
        failure = str(error)
    if design is not None and save_best is not None:
        from freqtune.io.controller_file import save_controller

        save_controller(save_best, design)
        say(f"Saved {save_best}.")
    if as_json:
        chosen = {"best": design and design.to_dict()} if choosing else {}
        print_json(grid.to_dict() | chosen | ({"error": failure} if failure else {}))
    elif design is None:
        print_text(grid)
    else:
        from freqtune.studies.sweep.summary import cell_table

        title = f"Best {best or grid._performance}" + f" where {' and '.join(where or ())}" * bool(
            where
        )
        place = grid.best_index(best, where=where, highest=highest)
        print_text(grid, cell_table(grid, title, [place]), design)
    if failure:
        say(f"Error: {failure}")
    if failure or not grid.stable.any():
        raise typer.Exit(1)


def _report_figures(texts: list[str]) -> list[str]:
    """The costly figures that the options mention."""
    from freqtune.studies.sweep.figures import OF_REPORTS

    words = set(re.findall(r"\w+", " ".join(texts)))
    return [name for name in OF_REPORTS if name in words]


def _rehearse(
    plan: Any, figures: list[str], best: Text, where: Texts, highest: bool | None, maps: bool
) -> None:
    """Try the names and conditions on a sweep without designs, to refuse them before the work."""
    from freqtune.studies.sweep import Sweep

    empty = Sweep._without_designs(plan)
    for name in figures:
        empty[name]
    with suppress(InfeasibleError):
        empty.best_index(best, where=where, highest=highest)
    if maps and sum(count > 1 for count in plan.shape) > 2:
        raise InputError("--plot maps one or two swept settings. For more, use --pareto.")


def _draw(
    grid: Any,
    maps: Path | None,
    front: Path | None,
    figures: list[str],
    best: Text,
    where: Texts,
    highest: bool | None,
) -> None:
    if maps is None and front is None:
        return
    from freqtune.present.plots import sweep as plots
    from freqtune.present.plots.canvas import save_figure

    if maps is not None:
        star = None
        if best or where:
            with suppress(InfeasibleError):
                star = grid.best_index(best, where=where, highest=highest)
        save_figure(plots.contour(grid, figures or None, where=where, star=star), maps)
    if front is not None:
        save_figure(plots.pareto(grid, where=where), front)


def _pairs(texts: Texts, option: str) -> list[tuple[str, str]]:
    parts = [text.partition("=") for text in texts or ()]
    for name, sign, value in parts:
        if not name.strip() or not value.strip():
            raise InputError(f"{option} takes NAME=VALUE; got {name + sign + value!r}.")
    return [(_setting(name.strip()), value.strip()) for name, _, value in parts]


def _setting(name: str) -> str:
    """max-gain for max_gain. A name with an underscore may end in an output's, and is kept."""
    return name if "_" in name else name.replace("-", "_")


def _table(pairs: list[tuple[str, str]]) -> dict[str, str]:
    names = [name for name, _ in pairs]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{name} is given twice. Give it once.")
    return dict(pairs)


def _values(text: str, name: str) -> list[float]:
    """A list with commas, FIRST:LAST:COUNT, or the same with :log after it."""
    if ":" not in text:
        return numbers(text, name)
    parts = text.removesuffix(":log").split(":")
    logarithmic = text.endswith(":log")
    values = numbers(",".join(parts), name) if len(parts) == 3 and "," not in text else [0, 0, 0]
    first, last, count = values
    if count < 2 or count != int(count) or (logarithmic and min(first, last) <= 0):
        raise InputError(
            f"A range of {name} is FIRST:LAST:COUNT with a whole count of 2 or more, as in "
            f"0.5:0.85:8; after positive ends, :log spaces it by ratio. Got {text!r}."
        )
    limits.require_at_most(count, limits.SWEEP_CELLS, f"values of {name}")
    spaced = (np.geomspace if logarithmic else np.linspace)(first, last, int(count))
    return [float(f"{value:.12g}") for value in spaced]
