#!/bin/sh
# Installed as gridkeel, train-policy and gridkeel-sim. Under sudo a command runs as the service does, with its user
# and directories, so that it finds the daemon's data and leaves no file there that the daemon cannot write.
set -eu
root=$(realpath -- "$0")
root=${root%/usr/local/bin/*}
program=$root/opt/gridkeel/current/bin/$(basename -- "$0")

# init writes to /etc, which the service may only read, and the simulator has no business with the site's data.
if [ "$(id -u)" != 0 ] || [ "${1:-}" = init ] || [ "${program##*/}" = gridkeel-sim ]; then
    exec "$program" "$@"
fi

export HOME="$root/var/lib/gridkeel" NUMBA_CACHE_DIR="$root/var/cache/gridkeel"
owner=$(grep '^gridkeel:' "$root/etc/passwd" | cut -d: -f3,4)
serial=$(grep '^dialout:' "$root/etc/group" | cut -d: -f3)
exec setpriv --reuid "${owner%:*}" --regid "${owner#*:}" --groups "$serial" -- "$program" "$@"
