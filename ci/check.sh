#!/usr/bin/env bash
# Everything that must pass before a change lands, in a fresh environment.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PAC_ARRAY_CACHE_DIR=$scratch/kernels
unset PYTHONDONTWRITEBYTECODE  # The tests start many processes, and each would compile SciPy anew.

# A wheel and a git URL must each install and run outside the checkout, with no compiler in reach.
check_installs() {
    cd "$scratch"
    python3 -m venv user
    user/bin/pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
    for source in dist/*.whl "git+file://$checkout"; do
        user/bin/pip install --quiet --no-compile "$source"
        PATH=/nonexistent user/bin/python -m pac_array
        user/bin/pip uninstall --quiet --yes pac-array
    done
}
check_installs &
installs=$!

python3 -m venv "$scratch/env"
source "$scratch/env/bin/activate"
pip install --quiet --no-compile --editable ".[test-all,dev]"
wait $installs

mypy &
types=$!
ruff check .
ruff format --check .
lint-imports
mkdocs build --site-dir "$scratch/site"

PAC_ARRAY_SKIP_NOTHING=1 python -m pytest -n auto
wait $types
