#!/usr/bin/env bash
# A quick part of the suite on other platforms, from x86-64 Debian 12.
#
#   bash ci/platforms.sh [arm] [windows] [3.14] [3.14t] [cuda12] [oldest]    by default, all
#
# `oldest` is short for oldest-eager, oldest-compiled and too-old. They run the oldest versions that
# pyproject.toml and pac_array/_arrays/versions.py allow, and a torch and a JAX that are refused.
#
# It needs micromamba, and Debian's qemu-user for ARM and wine and wine64 for Windows.
# TESTS names other arguments for pytest, and PLATFORMS_DIR a folder that keeps the downloads.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=${PLATFORMS_DIR:-$(mktemp -d)}
[ -n "${PLATFORMS_DIR:-}" ] || trap 'rm -rf "$scratch"' EXIT
mkdir -p "$scratch"
unset PYTHONPATH PYTHONDONTWRITEBYTECODE

QUICK="tests/engines/simd/jit/test_store.py tests/engines/simd/test_simd.py tests/api/test_convolver.py
    tests/values/test_integers.py tests/values/test_nonfinite.py tests/api/test_pickles.py
    tests/engines/simd/entry tests/api/test_fast_path.py
    tests/test_threads.py tests/test_properties.py tests/engines/simd/streams
    tests/ndimage tests/test_signal.py tests/test_nn_without_torch.py"
EAGER="tests/frameworks/test_gradients.py tests/frameworks/test_jax.py tests/test_imports.py
    tests/frameworks/test_torch_func.py tests/frameworks/test_torch_versions.py"
COMPILED="tests/frameworks/test_torch_compile.py tests/test_nn.py"
PYTEST=(-m pytest -q -n 2 -p no:cacheprovider)
mapfile -t REQUIREMENTS < <(python3 -c "
import tomllib
project = tomllib.load(open('pyproject.toml', 'rb'))['project']
print(*project['dependencies'], *project['optional-dependencies']['test'], sep='\n')")

# wheels FOLDER OPTIONS...: unpack what the tests need, for a Python that pip does not run on.
wheels() {
    python3 -m pip install --quiet --no-compile --only-binary :all: --python-version 3.11 \
        --target "$@" "${REQUIREMENTS[@]}"
}

conda() { micromamba create --quiet --yes --channel conda-forge --prefix "$@"; }

arm() {
    local top=$scratch/arm
    if [ ! -x "$top/python" ]; then
        # apt gets a state of its own, so that the system gains no architecture.
        mkdir -p "$top"/{lists/partial,cache/archives/partial} && touch "$top/status"
        local apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures::=arm64
            -o Dir::State::Lists="$top/lists" -o Dir::State::status="$top/status"
            -o Dir::Cache="$top/cache" -o Debug::NoLocking=1 -o APT::Update::Post-Invoke::=)
        "${apt[@]}" update
        "${apt[@]}" install --yes --download-only --no-install-recommends python3.11 libstdc++6
        for package in "$top"/cache/archives/*.deb; do dpkg -x "$package" "$top/root"; done
        wheels "$top/site" --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 \
            --platform manylinux_2_27_aarch64
        # This script becomes sys.executable, so child processes are emulated too.
        printf '#!/bin/sh\nexec qemu-aarch64 -L "%s" -cpu neoverse-n1 -0 "$0" "%s" "$@"\n' \
            "$top/root" "$top/root/usr/bin/python3.11" >"$top/python"
        chmod +x "$top/python"
    fi
    PYTHONHOME=$top/root/usr PYTHONPATH=$top/site:$PWD "$top/python" "${PYTEST[@]}" ${TESTS:-$QUICK}
}

windows() {
    local top=$scratch/windows
    if [ ! -d "$top/site" ]; then
        conda "$top/env" --platform win-64 python=3.11 # Wine 8 cannot start a later one.
        wheels "$top/site" --platform win_amd64 colorama
    fi
    # NumPy needs Microsoft's C runtime, and Python needs pipes for its standard streams.
    true | WINEPREFIX=$top/prefix WINEDEBUG=-all WINEPATH="Z:$top/env/Library/bin" \
        WINEDLLOVERRIDES="mscoree,mshtml=;winedbg.exe=d;ucrtbase=n,b" \
        PYTHONPATH="Z:$top/site;Z:$PWD" wine "$top/env/python.exe" "${PYTEST[@]}" ${TESTS:-$QUICK} 2>&1 |
        cat
}

# native NAME CONDA_PACKAGES TESTS PIP_PACKAGES...: run on this machine, with a Python from
# conda-forge. CONDA_PACKAGES has spaces between the packages.
native() {
    local top=$scratch/$1
    local packages
    read -ra packages <<<"$2"
    [ -d "$top" ] || conda "$top" "${packages[@]}" pip
    "$top/bin/python" -m pip install --quiet --no-compile "${REQUIREMENTS[@]}" "${@:4}"
    PYTHONPATH=$PWD "$top/bin/python" "${PYTEST[@]}" ${TESTS:-$3}
}

# with_torch VERSION: conda-forge's packages for a CPU build of torch. PyPI's is several GB.
with_torch() { echo "python=3.11 pytorch=$1.*=cpu_generic*"; }

run() {
    case $1 in
    arm | windows) "$1" ;;
    3.14) native 3.14 python=3.14 "$QUICK" ;;
    3.14t) PYTHON_GIL=0 native 3.14t python-freethreading=3.14 "$QUICK" ;;
    cuda12)
        native cuda12 python=3.11 "$(echo tests/engines/cuda/test_cuda*.py)" \
            cupy-cuda12x==13.6.0 "cuda-bindings==12.*" nvidia-cuda-nvrtc-cu12
        ;;
    oldest-eager)
        native "$1" "$(with_torch 2.4)" "$EAGER" jax==0.6.0 jaxlib==0.6.0 \
            "array-api-compat==1.13.*" "llvmlite==0.45.*" "numpy==2.1.*"
        ;;
    oldest-compiled) native "$1" "$(with_torch 2.8)" "$COMPILED" ;;
    too-old) native "$1" "$(with_torch 2.1)" tests/test_imports.py jax==0.4.30 jaxlib==0.4.30 ;;
    *) echo "no platform is called $1" >&2 && return 2 ;;
    esac
}

[ $# != 0 ] || set -- arm windows 3.14 3.14t cuda12 oldest
platforms=()
for name; do
    case $name in
    oldest) platforms+=(oldest-eager oldest-compiled too-old) ;;
    *) platforms+=("$name") ;;
    esac
done
failed=()
for platform in "${platforms[@]}"; do
    echo "== $platform"
    (run "$platform") &
    wait $! || failed+=("$platform")
done
[ ${#failed[@]} = 0 ] || { echo "Failed: ${failed[*]}" >&2 && exit 1; }
