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
