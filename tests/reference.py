"""Controllers from the five papers, with printed figures and independently recomputed ones."""

import json
from pathlib import Path

import freqtune as ft

CONTROLLERS = json.loads((Path(__file__).parent / "data" / "controllers.json").read_text())
BENCHMARKS = sorted({c["plant"] for c in CONTROLLERS if not c["plant"].endswith("as_printed")})


def entry(author, plant, name="proposed"):
    (found,) = (
        c
        for c in CONTROLLERS
        if c["paper"].startswith(author) and c["plant"] == plant and c["name"].startswith(name)
        if c["name"] == name or c["name"].startswith(f"{name} (")
    )
    return found


def pid_of(gains, tf=0):
    return ft.PID(gains["kp"], gains["ki"], gains.get("kd", 0), tf)
