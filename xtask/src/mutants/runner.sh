#!/usr/bin/env bash
# Runs a mutant's test program, as far as its first failure, in 1 GB of memory and 4 seconds of
# processor time. Unlike the time on the clock, that does not depend on how busy the machine is.
ulimit -c 0
ulimit -v 1000000
ulimit -S -t 4

exec 3< <(exec "$@" --test-threads=1)
readonly program=$!
while IFS= read -r line <&3; do
    echo "$line"
    if [[ $line == *"... FAILED" ]]; then
        kill "$program" 2>/dev/null
        exit 1
    fi
done
wait "$program"
readonly status=$?
if ((status > 128)) && [[ $(kill -l "$status") == XCPU ]]; then
    echo "The test hangs."
fi
exit "$status"
