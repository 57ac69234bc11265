#!/usr/bin/env bash
# The tests and the device benchmark on a real GPU, in a fresh environment.
# Whatever fails, it ends by writing gpu-report.md: the one file to send back.
#
#   bash ci/gpu.sh [12|13]    the CUDA version; by default the newest that the driver supports
set -uo pipefail
cd "$(dirname "$0")/.." || exit
report=$PWD/gpu-report.md
scratch=$(mktemp -d)
failed=0

finish() {
    { echo "# pac-array on a GPU, $(date -u +%F)"; cat "$scratch/sections"; } >"$report"
    rm -rf "$scratch"
    echo "Wrote $report"
}
trap finish EXIT

# section TITLE LINES COMMAND...: run a command, and add its last LINES lines to the report.
section() {
    local title=$1 lines=$2 outcome=passed
    shift 2
    "$@" 2>&1 | tee "$scratch/output" || { outcome=FAILED; failed=1; }
    {
        printf '\n## %s: %s\n\n```text\n' "$title" "$outcome"
        sed 's/.*\r//' "$scratch/output" | tail -n "$lines" # Drop the progress bars.
        echo '```'
    } >>"$scratch/sections"
    [ $outcome = passed ]
}

install() {
    python3 -m venv "$scratch/env" &&
        "$scratch/env/bin/pip" install --quiet ".[test,cuda$cuda]" matplotlib torch tqdm \
            "cuda-bindings==$cuda.*"
}

versions() {
    git describe --always --dirty
    python --version
    pip list 2>/dev/null | grep -iE 'cupy|cuda|cufft|torch|numpy|array.api'
}

section Device 20 nvidia-smi --query-gpu=name,compute_cap,memory.total,driver_version --format=csv
cuda=${1:-$(nvidia-smi 2>/dev/null | grep -qE 'CUDA.* Version: 12' && echo 12 || echo 13)}
section "Installation for CUDA $cuda" 20 install || exit 1
source "$scratch/env/bin/activate"
section Versions 40 versions
# Without a device the tests would pass on the emulator, and prove nothing new.
section CuPy 40 python -c "import cupy; cupy.show_config(); assert cupy.is_available(), 'no GPU'" ||
    exit 1
section Tests 150 python -m pytest -q -rfE --tb=line -k "cuda or cupy"
section Times 200 python -m bench.device --backend cupy --dtype complex64 --output "$scratch/results"
exit $failed
