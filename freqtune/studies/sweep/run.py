"""`sweep`: hands blocks of cells to joblib, and collects and saves what comes back."""

import json
import os
import reprlib
import warnings
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from freqtune.errors import FreqtuneWarning, InputError, SolverError, warn
from freqtune.io.atomic import require_writable
from freqtune.model.plant import Plant, require_plant
from freqtune.simulation.scenario import Scenario
from freqtune.studies.jobs import require_jobs
from freqtune.studies.sweep.cells import block_size, is_lasting, run_block
from freqtune.studies.sweep.journal import Journal
from freqtune.studies.sweep.plan import Plan, plan_for
from freqtune.studies.sweep.progress import Progress, reporting
from freqtune.studies.sweep.result import TABLE_SUFFIXES, Sweep
from freqtune.tuning.linear_margin import LinearMargin

_ATTEMPTS = 3


def sweep(
    plant: Plant,
    *,
    ell: ArrayLike | None = None,
    alpha: ArrayLike | None = None,
    lambda_: ArrayLike | None = None,
    ms: ArrayLike | None = None,
    over: Mapping[str, ArrayLike] | None = None,
    method: str | None = None,
    loops: Sequence[int | str] | int | str | None = None,
    others: Mapping[str, ArrayLike] | LinearMargin | None = None,
    scenario: Scenario | Sequence[Scenario] | None = None,
    figures: Sequence[str] = (),
    jobs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | bool | None = None,
    **settings: Any,
) -> Sweep:
    """A design for every combination of the swept values. A cell that fails keeps its reason.

    ell, alpha, lambda_, ms: values to try. `over` gives those of any other setting, or of one
        loop's, as in {"ell_y1": [...], "ell_y2": [...]}.
    method: a tuner's name; "eltf", or "optimise" if `ms` is swept. Other keywords, such as
        `form`, are settings of that method and the same in every cell.
    loops: the loops whose settings are swept. The rest take their values from `others`.
    scenario: adds IAE, ISE, ITAE and total variation, summed over a list of scenarios.
    figures: further figures of each report, such as "peak_sensitivity" or "disk_margin".
    jobs: joblib workers, -1 for all. By default, as `joblib.parallel_config` says.
    out: a file that keeps cells as they come, so that the same call resumes. For a .csv or
        .json name they go to NAME.cells, and the finished table to the name itself.
    progress: a function of the cells done and their total, or whether to show a bar.
    """
    if over is not None and not isinstance(over, Mapping):
        raise InputError(f"over must be like {{'tf': [0.1, 0.2]}}; got {reprlib.repr(over)}.")
    named = {"ell": ell, "alpha": alpha, "lambda": lambda_, "ms": ms}
    swept = {name: values for name, values in named.items() if values is not None}
    if twice := set(swept) & set(over or ()):
        raise InputError(f"{twice.pop()} is given twice. Leave it out of over (--over).")
    swept |= over or {}
    plan = plan_for(require_plant(plant), method, swept, settings, loops, others, scenario, figures)
    return carry_out(plan, jobs, out, progress)


def carry_out(plan: Plan, jobs: int | None, out: Any, progress: Progress | bool | None) -> Sweep:
    """Run a plan, or what a file lacks of it."""
    require_jobs(jobs)
    size = block_size(plan)
    table, cells_file = output_files(out)
    texts: list[str | None] = [None] * plan.size
    if cells_file is None:
        _fill(plan, texts, size, jobs, None, progress)
    else:
        with closing(journal := Journal(cells_file, plan.description())):
            for cell, text in journal.saved():
                if cell < len(texts):
                    texts[cell] = text
            _fill(plan, texts, size, jobs, journal, progress)
    if (refusal := _refusal(texts)) is not None:
        if cells_file is not None:
            cells_file.unlink()
        raise InputError(refusal)
    result = Sweep(plan, tuple(text or "" for text in texts))
    if table is not None:
        result.save(table)
    for message in result.warnings:
        warn(message)
    return result


def output_files(out: Any) -> tuple[Path | None, Path | None]:
    """Where the finished table goes, and where the cells do."""
    if out is None:
        return None, None
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the name of a file; got {reprlib.repr(out)}.")
    require_writable(out)
    path = Path(out)
    if path.suffix.lower() in TABLE_SUFFIXES:
        return path, path.with_name(f"{path.name}.cells")
    return None, path


def _fill(
    plan: Plan,
    texts: list[str | None],
    size: int,
    jobs: int | None,
    journal: Journal | None,
    progress: Progress | bool | None,
) -> None:
    """Work out the missing cells. A block is always designed whole, as it was the first time."""
    done = len(texts) - texts.count(None)
    with reporting(progress) as report, warnings.catch_warnings():
        # The cells keep their warnings. Worker threads share this process's filters.
        warnings.simplefilter("ignore", FreqtuneWarning)
        warnings.filterwarnings("ignore", r".*tasks .*(cancelled|not used)", UserWarning)
        report(done, len(texts))
        for _ in range(_ATTEMPTS):
            starts = [k for k in range(0, len(texts), size) if None in texts[k : k + size]]
            blocks = [range(k, min(k + size, len(texts))) for k in starts]
            try:
                with closing(_finished(plan, blocks, jobs)) as finished:
                    for cells, found in finished:
                        new = [(k, t) for k, t in zip(cells, found, strict=True) if not texts[k]]
                        if journal is not None:
                            journal.append(cell for cell in new if is_lasting(cell[1]))
                        for cell, text in new:
                            texts[cell] = text
                        done += len(new)
                        report(done, len(texts))
                return
            except Exception as error:
                if not _is_lost_worker(error):
                    raise
    kept = "Run the same sweep again to resume" if journal else "Give out (--out) to keep the cells"
    raise SolverError(
        f"Workers were lost {_ATTEMPTS} times, perhaps for lack of memory, after {done} of "
        f"{len(texts)} cells. {kept}, and use fewer jobs."
    )


def _finished(
    plan: Plan, blocks: list[range], jobs: int | None
) -> Generator[tuple[range, list[str]], None, None]:
    if not blocks:
        return
    from joblib import Parallel, delayed

    workers = min(jobs, max(len(blocks), 2)) if jobs else None
    parallel = Parallel(workers, return_as="generator_unordered", batch_size=1)
    yield from parallel(delayed(run_block)(plan, cells) for cells in blocks)


def _is_lost_worker(error: Exception) -> bool:
    """Dask repeats a lost worker's tasks itself, unless their data went with it."""
    names = {kind.__name__ for kind in type(error).__mro__}
    return isinstance(error, BrokenExecutor) or bool(names & {"KilledWorker", "CancelledError"})


def _refusal(texts: Sequence[str | None]) -> str | None:
    """The reason, if the method refused the settings of every cell."""
    if all(json.loads(text or "{}").get("bad_input") for text in texts):
        return str(json.loads(texts[0] or "")["reason"])
    return None
