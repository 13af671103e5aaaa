"""`jdcbct demo`, as the README's first command runs it."""

import re
import subprocess
import sys

import pytest
from PIL import Image


@pytest.mark.slow
def test_the_demo_corrects_its_phantom_and_saves_a_picture(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "jdcbct", "demo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "warning:" not in done.stderr, done.stderr
    before, after = (float(shading) for shading in re.findall(r"correction +([\d.]+)%", done.stdout))
    assert before > 5 and after < 1
    darkest, brightest = Image.open(tmp_path / "jdcbct_demo.png").convert("L").getextrema()
    assert brightest - darkest > 200
