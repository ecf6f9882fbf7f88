import os
import subprocess
import sys

SCRIPT = """
import numba
from ucran_model.kernels.compiler import kernel

assert numba.njit(lambda: 1)() == 1  # a user's own, which is compiled in every run
assert kernel(lambda x: 2 * x)(3) == 6
assert kernel(lambda x: 3 * x)(3) == 9
"""


def test_compiling_is_announced_once_on_standard_error_and_a_cached_kernel_is_not(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    cold, warm = (
        subprocess.run([sys.executable, script], env=env, capture_output=True, check=True)
        for _ in range(2)
    )
    assert cold.stderr.count(b"compiling numerical code") == 1
    assert cold.stdout == warm.stdout == warm.stderr == b""


def test_cached_kernels_run_without_setting_up_the_compiler():
    script = (
        "import sys, ucran; assert not ucran.simulate('paper', slots=2).summary['fallbacks']\n"
        "print('numba.np.linalg' in sys.modules)"
    )
    for _ in range(2):  # the first run may have to fill the cache
        printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed == "False\n"
