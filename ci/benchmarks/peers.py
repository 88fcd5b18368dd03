"""Running other toolkits, each in a virtual environment of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
REQUIREMENTS = {
    "gridpp": ["gridpp==0.8.0"],
    "dapper": ["dapper==1.7.1"],
    "nedas": ["nedas==1.3.2", "numba"],
}
REQUIREMENTS["ies"] = ["iterative_ensemble_smoother==1.2.0"]


def run_peer(name, *arguments, script=None):
    """Run peer_scripts/run_NAME.py, or run_SCRIPT.py, and return the JSON that it prints last."""
    environment = HERE.parents[1] / f".venv-{name}"
    python, installed = environment / "bin" / "python", environment / "installed"
    if not installed.exists():
        print(f"Installing {REQUIREMENTS[name][0]} into {environment}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "-qq", *REQUIREMENTS[name]], check=True)
        installed.touch()
    # DAPPER makes a data folder in the home folder.
    variables = os.environ | {"HOME": str(environment), "MPLBACKEND": "agg"}
    command = [python, HERE / "peer_scripts" / f"run_{script or name}.py", *arguments]
    result = subprocess.run(command, env=variables, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{name} failed:\n{result.stderr[-2000:]}")
    return json.loads(result.stdout.splitlines()[-1])
