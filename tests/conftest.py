import os
from pathlib import Path

# Processes that the tests start must import this checkout too, whatever is installed.
paths = [str(Path(__file__).resolve().parents[1]), os.environ.get("PYTHONPATH")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))

# The tests run side by side, and threads inside BLAS would only fight over the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

pytest_plugins = ["tests.fixtures"]  # loaded after the settings above, since it imports NumPy
