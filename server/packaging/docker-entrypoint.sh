#!/bin/sh
# Starts the server, if given flags or a configuration file, and otherwise any command. The server
# never runs as root: started so, this hands the data folder to the user `redis` and becomes it.
set -eu

case "${1:-}" in
    '' | -* | *.conf) set -- redis-server "$@" ;;
esac

# Dumps are for their owner only, unless a mask was chosen.
if [ "$(umask)" = 0022 ]; then
    umask 0077
fi

case "$(id -u):${1##*/}" in
    0:redis-server | 0:redis-sentinel)
        # A file that was mounted read-only keeps its owner, and is no reason to stop.
        find . ! -user redis -exec chown --no-dereference redis {} + || true
        exec setpriv --reuid redis --regid redis --clear-groups -- "$@"
        ;;
esac
exec "$@"
