"""The commands and the reports load no optional library until they need it."""

import subprocess
import sys

PROGRAM = """
import sys
import jdcbct.cli.info, jdcbct.cli.qa, jdcbct.cli.reconstruct, jdcbct.jobs.qa, jdcbct.report
from jdcbct._util.optional import OPTIONAL
print(sorted(name for name in OPTIONAL if name in sys.modules))
"""


def test_importing_them_loads_no_optional_library():
    ended = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert ended.stdout == "[]\n", ended.stderr
