"""Install the wheel outside the checkout, with each extra alone, and run that extra's example."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# A section of the manual's page, and what its reader is told to install.
SECTIONS = {
    "OpenMDAO": ["{}[openmdao]"],
    "Pyomo": ["{}[pyomo]"],
    "CasADi": ["{}[casadi]"],
    "JAX": ["{}", "jax"],
}


def example(section):
    page = (ROOT / "docs" / "modelling-tools.md").read_text(encoding="utf-8")
    return re.search(rf"^## {section}$.*?^```py\w*\n(.*?)^```", page, re.MULTILINE | re.DOTALL)[1]


def run(*command, folder):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)


def check(section, wheel):
    with tempfile.TemporaryDirectory() as folder:
        venv.create(Path(folder, "env"))
        programs = Path(folder, "env", "Scripts" if os.name == "nt" else "bin")
        pip = sys.executable, "-m", "pip", "--python", Path(folder, "env"), "install", "-q"
        run(
            *pip, "--no-compile", *(each.format(wheel) for each in SECTIONS[section]), folder=folder
        )
        run(programs / "python", "-c", example(section), folder=folder)
        run(programs / "filterqn", "solve", "HS71", folder=folder)
    print(f"{section}: the example runs", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="NAME", help=f"of {', '.join(SECTIONS)}")
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        run(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", ROOT, folder=folder)
        (wheel,) = Path(folder).glob("*.whl")
        list(pool.map(lambda section: check(section, wheel), sections))


if __name__ == "__main__":
    main()
