#!/usr/bin/env bash
# For test_deploy.py, in new network and PID namespaces: runs `start` in each root under FOLDER as USER, each with a network of its own
# and this machine's /usr, and then `check` in the root called MAIN. Its /address holds each one's address.
#
#   containers.sh FOLDER USER MAIN
set -euo pipefail
folder=$1 user=$2
ip link add switch up type bridge
for root in "$folder"/*; do
    for shared in usr dev proc; do
        mkdir "$root/$shared"
        mount --rbind "/$shared" "$root/$shared"
    done
    mount --bind "$root/installed" "$root/usr/local/bin"
    for link in bin lib lib64; do ln -s "usr/$link" "$root/$link"; done
    install -d -o "$user" "$root/data" "$root/tmp"
    unshare --net sleep infinity &
    holder=$!
    until [ "$(cat /proc/$holder/comm)" = sleep ]; do sleep 0.05; done
    ip link add "cable$holder" master switch up type veth peer name eth0 netns $holder
    enter=(nsenter --target "$holder" --net)
    "${enter[@]}" sh -ec "ip address add $(cat "$root/address")/24 dev eth0; ip link set eth0 up; ip link set lo up"
    enter+=(chroot --userspec="$user:$user" "$root" sh -e)
    "${enter[@]}" /start &
    [ "${root##*/}" != "$3" ] || main=("${enter[@]}")
done
"${main[@]}" /check
