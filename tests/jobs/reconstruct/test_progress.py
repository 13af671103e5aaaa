"""The progress bar of a reconstruction."""

import re
import time
import types

from jdcbct.jobs.reconstruct import progress


def test_the_bar_names_its_stage_moves_within_it_and_does_not_count_compiling(capsys, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(progress, "_TICK_S", 0.01)
    with progress.ProgressBar({("starting image", 0): 1.0, ("image", 0): 9.0}, True) as bar:
        with bar.stage("starting image", 0):
            with bar.compiling():
                clock[0] += 100
            clock[0] += 10
        with bar.stage("image", 0):
            clock[0] += 18
            shown, deadline = "", time.monotonic() + 30
            while "28%" not in shown and time.monotonic() < deadline:
                shown += capsys.readouterr().err
    assert "compiling" in shown
    assert re.search(
        r"iteration 1 of 1: image +10%.*about 01:30 left(.|\r)*image +28%.*about 01:12 left", shown
    )
