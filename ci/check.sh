#!/usr/bin/env bash
# Everything that must pass before a change lands, in a fresh environment.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

python3 -m venv "$scratch/env"
source "$scratch/env/bin/activate"
pip install --quiet --no-compile --editable ".[test,dev]"

ruff check .
ruff format --check .
mypy
lint-imports
mkdocs build --site-dir "$scratch/site"

python -m pytest -n auto

# A wheel and a git URL must each install and run outside the checkout, with no compiler in reach.
python -m build --wheel --outdir "$scratch/dist" . >/dev/null
python3 -m venv "$scratch/user"
cd "$scratch"
for source in dist/*.whl "git+file://$checkout"; do
    user/bin/pip install --quiet "$source"
    PATH=/nonexistent user/bin/python -m pac_array
    user/bin/pip uninstall --quiet --yes pac-array
done
