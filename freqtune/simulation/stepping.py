from freqtune.errors import SolverError
from freqtune.simulation.experiment import Curves, Experiment


def step_through(experiment: Experiment, *, rough: bool = False) -> Curves:
    raise SolverError("Time stepping is not available yet.")
