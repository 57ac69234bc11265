#!/usr/bin/env bash
# The whole suite and the device benchmark on a real GPU, in a fresh environment.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

python3 -m venv "$scratch"
source "$scratch/bin/activate"
pip install --quiet ".[test,cuda]"

# Without a device the tests would pass on the emulator, and prove nothing new.
python -c "import cupy, sys; cupy.is_available() or sys.exit('CuPy finds no GPU')"
python -m pytest
python -m bench.device --backend cupy --dtype complex64
