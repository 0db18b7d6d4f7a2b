#!/bin/bash
# A GlusterFS dispersed 4+2 volume under DIR, in a network namespace of its own that has only loopback. Needs root.
#
#   gluster.sh up DIR         make the volume on DIR/bricks/b1..b6, and mount it on DIR/mnt
#   gluster.sh down DIR       unmount it, and end its processes
#   gluster.sh remount DIR    start a new client, with nothing cached
#   gluster.sh pids DIR       list its processes
#   gluster.sh stop DIR N...  end the servers of these bricks
#   gluster.sh revive DIR     start all stopped bricks again
#   gluster.sh replace DIR N  empty a brick, and start healing it
set -euo pipefail

verb=${1:?see the top of this script for its usage}
dir=$(realpath -m "${2:?a directory is needed}")
shift 2
readonly volume=ec address=127.0.0.2

# The process that keeps the namespaces alive. Its start time guards against a reused pid.
holder() {
    local pid started
    read -r pid started 2>/dev/null <"$dir/holder" || return 1
    [ "$(cut -d' ' -f22 "/proc/$pid/stat" 2>/dev/null)" = "$started" ] || return 1
    ! [ "/proc/$pid/ns/net" -ef /proc/self/ns/net ] && echo "$pid"
}

pids() {
    local keeper process
    keeper=$(holder) || return 0
    for process in /proc/[0-9]*; do
        if [ "$process/ns/net" -ef "/proc/$keeper/ns/net" ] && [ "$process" != "/proc/$keeper" ]; then
            echo "${process#/proc/}"
        fi
    done
}

inside() { nsenter --target "$(holder)" --net --mount --uts -- "$@"; }
cli() { inside gluster --mode=script "$@"; }
is_mounted() { findmnt --mountpoint "$dir/mnt" >/dev/null; }
has_ended() { [ -z "$(pids)" ]; }
# Six bricks and the self-heal daemon.
all_are_serving() { [ "$(cli volume status $volume | grep -cE ' Y +[0-9]+ *$')" -ge 7 ]; }
bricks_connected() { cat "$dir"/mnt/.meta/graphs/active/$volume-client-*/private | grep -c '^connected = 1'; }
is_connected_to() { [ "$(bricks_connected)" = "$1" ]; }

wait_for() {
    for _ in $(seq 300); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.1
    done
    echo "gluster.sh: gave up waiting for: $*" >&2
    return 1
}

# The client joins only the private network, so that the caller sees its mount.
mount_volume() {
    nsenter --target "$(holder)" --net --uts -- \
        glusterfs --volfile-server=$address --volfile-id=$volume --log-file="$dir/log/client.log" "$dir/mnt"
    wait_for is_connected_to "$1"
}

up() {
    mkdir -p "$dir"/{lib,log,run,mnt} "$dir"/bricks/b{1..6}
    # shellcheck disable=SC2016 # The inner shell expands these.
    setsid unshare --net --mount --uts --propagation slave \
        sh -c 'echo $$ $(cut -d" " -f22 /proc/$$/stat) >"$0"; exec sleep infinity' "$dir/holder" >/dev/null 2>&1 &
    wait_for holder
    inside ip link set lo up
    # GlusterFS refuses 127.0.0.1, and resolves no name until there is a second address.
    inside ip address add $address/8 dev lo
    inside hostname localhost
    inside mount --bind "$dir/lib" /var/lib/glusterd
    inside mount --bind "$dir/log" /var/log/glusterfs
    inside mount --no-mtab --bind "$dir/run" /run
    inside glusterd --pid-file /run/glusterd.pid
    wait_for cli volume list
    cli volume create $volume disperse 6 redundancy 2 "$address:$dir"/bricks/b{1..6} force
    cli volume start $volume
    wait_for all_are_serving
    mount_volume 6
}

down() {
    local keeper
    if is_mounted; then umount --lazy "$dir/mnt"; fi
    keeper=$(holder) || return 0
    pids | xargs --no-run-if-empty kill -KILL 2>/dev/null || true
    wait_for has_ended
    kill "$keeper"
}

stop() {
    local left=$(($(bricks_connected) - $#)) brick
    for brick; do kill -KILL "$(cat "$dir"/run/gluster/vols/$volume/*-b"$brick".pid)"; done
    wait_for is_connected_to $left
}

case $verb in
up | down | pids | stop) "$verb" "$@" ;;
remount)
    connected=$(bricks_connected)
    umount "$dir/mnt"
    mount_volume "$connected"
    ;;
revive)
    cli volume start $volume force
    wait_for all_are_serving
    wait_for is_connected_to 6
    ;;
replace)
    brick=$dir/bricks/b${1:?a brick number is needed}
    cli volume reset-brick $volume "$address:$brick" start
    wait_for is_connected_to 5
    rm -rf "$brick"
    sync --file-system "$dir"
    echo 3 >/proc/sys/vm/drop_caches
    cli volume reset-brick $volume "$address:$brick" "$address:$brick" commit force
    ;;
*)
    echo "gluster.sh: unknown verb $verb" >&2
    exit 2
    ;;
esac
