"""A controller in the forms that control systems and other programs take."""

from freqtune.io.export.discrete import discrete
from freqtune.io.export.gains import gains
from freqtune.io.export.matlab import to_mat
from freqtune.io.export.system import to_control

__all__ = ["discrete", "gains", "to_control", "to_mat"]
