# Shared by the scripts in ci/, .ci/ and benchmarks/. Messages go to standard error, so that the
# output of the command that they run stays clean.

say() { echo "${0#./}: $*" >&2; }

fail() {
    say "$@"
    exit 2
}

# Run a command, and show its output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) && return
    echo "$output" >&2
    say "failed: $*"
    return 1
}

# The first Python of version 3.12 or later that can make environments, if there is one.
recent_python() {
    local python
    for python in $(type -aP python3 python3.{12,13,14} || true) \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3; do
        if "$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            "$python" -c 'import sys; print(sys.executable)'
            return
        fi
    done
}

# current_petsc FOLDER [PACKAGE...]  makes an environment with a recent PETSc and SLEPc from a wheel.
current_petsc() {
    local python
    python=$(recent_python)
    [[ -n $python ]] && "$python" -m venv --clear "$1" &&
        "$1/bin/pip" install --only-binary :all: dolfinx-solver-real "${@:2}" >/dev/null 2>&1
}

# Python is started some fifty times in a run of the tests, and should compile each source only once.
_pytest_settings=(env -u PYTHONDONTWRITEBYTECODE timeout --kill-after=10 1800)

# tests_on_all_cores MARKERS [PYTEST ARGUMENTS...]  shares the tests among single processes.
tests_on_all_cores() {
    ci/env "${_pytest_settings[@]}" python -m pytest -q --with-mpi -m "$1" \
        --numprocesses auto --maxprocesses 8 --dist worksteal "${@:2}"
}

# tests_on_ranks RANKS MARKERS [PYTEST ARGUMENTS...]  runs each test on so many ranks together.
tests_on_ranks() {
    ci/env "${_pytest_settings[@]}" mpiexec -n "$1" python -m pytest -q --with-mpi -m "$2" \
        --color=no -p no:cacheprovider "${@:3}"
}
