"""The report on a closed loop, and `verify`, which makes one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from freqtune.analysis.high_frequency import band_edge_gain
from freqtune.analysis.loop import ClosedLoop, Peak
from freqtune.analysis.margins import LoopMargins, loop_margins, margin_table
from freqtune.model.controllers import Controller, require_controller
from freqtune.model.linalg import largest_singular_value, rank
from freqtune.model.plant import Plant, require_plant
from freqtune.tables import Section, Tabular, json_ready


@dataclass(frozen=True, eq=False, repr=False)
class Report(Tabular):
    """Stability, margins and robustness of a plant under a controller.

    Each part is computed when first read. A loop that is not stable has no margins: `loops` is
    empty and every figure is None.
    """

    plant: Plant
    controller: Controller

    @cached_property
    def _loop(self) -> ClosedLoop:
        return ClosedLoop(self.plant, self.controller)

    @property
    def stable(self) -> bool | None:
        """True or False, or None when it cannot be decided; `verdict` then says why."""
        return self._loop.stability.stable

    @property
    def unstable_poles(self) -> float | None:
        """Closed-loop poles on or right of the imaginary axis: a count, infinity, or None."""
        return self._loop.stability.unstable_poles

    @property
    def verdict(self) -> str:
        """The result of the stability count, as a sentence."""
        return str(self._loop.stability)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the verdict takes on trust, for measured data or a function."""
        return self.plant.dynamics.assumptions

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What the margins alone would not reveal."""
        found = list(self.plant.dynamics.warnings)
        integrators, outputs = rank(self.controller.ki), self.plant.shape[0]
        if 0 < integrators < outputs:
            found.append(
                f"Ki is singular (rank {integrators} for {outputs} outputs), so some errors keep "
                "an offset, and integrators built one for each element can drift without bound."
            )
        if self.plant.dynamics.is_measured and self.stable:
            gain = band_edge_gain(self._loop.envelope)
            if gain > 0.5:
                found.append(f"The loop gain is still {gain:.2g} where the data ends.")
        return tuple(found)

    @cached_property
    def loops(self) -> tuple[LoopMargins, ...]:
        """Each loop's margins, with the other loops closed."""
        return loop_margins(self._loop) if self.stable else ()

    @cached_property
    def _sensitivity_peak(self) -> Peak | None:
        return self._loop.peak(lambda r: largest_singular_value(r.S)) if self.stable else None

    @property
    def peak_sensitivity(self) -> float | None:
        """Ms, the peak of the largest singular value of S."""
        return self._sensitivity_peak.value if self._sensitivity_peak else None

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data. Infinite and undefined figures become None."""
        fields = ("stable", "unstable_poles", "verdict", "assumptions", "warnings", "loops")
        return json_ready({name: getattr(self, name) for name in (*fields, "peak_sensitivity")})

    def _sections(self) -> list[Section]:
        sections: list[Section] = [self.verdict, *self.assumptions]
        if self.stable:
            sections.append(margin_table(self.loops, self.plant.time_unit))
        return sections + [f"Warning: {warning}" for warning in self.warnings]


def verify(plant: Plant, controller: Controller) -> Report:
    """Judge a controller, or the one in a Design, on a plant."""
    return Report(plant, require_controller(controller, require_plant(plant)))
