# Furnishes new namespaces as a throwaway server. The test's own script follows.
set -eo pipefail

# The copies here of other tests' mounts would keep their daemons and loop disks alive.
findmnt -rn -o TARGET,FSTYPE,SOURCE | while read -r at type source; do
    case $type:$source:$at in fuse.vafs:* | fuseblk.vafs:* | *:/dev/loop*:*/vafs-*) umount -cil "$at" || true ;; esac
done

mount -t tmpfs run /run
mkdir /run/bin
cp "$BINARY" /run/bin/vafs
BINARY=/run/bin/vafs
mkdir /run/checkout /run/layers
(cd "$CHECKOUT" && cp -r README.md CONTRIBUTING.md LICENSE docs packaging /run/checkout)
mount --bind "$SRV" /srv
for dir in etc usr var sbin; do
    [ ! -L "/$dir" ] || continue
    layer=/run/layers/$dir
    mkdir -p "$layer/upper" "$layer/work"
    mount -t overlay "$dir" -o "lowerdir=/$dir,upperdir=$layer/upper,workdir=$layer/work" "/$dir"
done
: > /etc/fstab
rm -rf /etc/vafs /usr/{,local/}bin/vafs /var/lib/man-db/auto-update
ip link set lo up
export SYSTEMD_OFFLINE=1 TMPDIR=/srv PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/run/bin:$PATH
cd /srv

install_package() {
    dpkg --force-depends -i "$(/run/checkout/packaging/build-deb "$BINARY" /run/packages)"
}

# exits CODE COMMAND...
exits() {
    local code=0
    "${@:2}" || code=$?
    [ "$code" = "$1" ]
}

# The test's deadline ends the wait if the command never succeeds.
await() {
    local -
    set +x
    until "$@" > /dev/null 2>&1; do sleep 0.2; done
}

# says CODE TEXT COMMAND...: its output goes through a pipe, which nothing may keep open.
says() {
    local said code=0
    said=$(timeout -s KILL 100 "${@:3}" 2>&1) || code=$?
    [ "$code" = "$1" ] && [[ $said == *"$2"* ]]
}

# daemon_of DIR
daemon_of() {
    vafs status --json --at "$1" | sed -n 's/^  "pid": \([0-9]*\).*/\1/p'
}

# Makes ./hook, an event program that takes a moment and then appends to /srv/heard.
make_hook() {
    printf '%s\n' '#!/bin/sh' 'ulimit -f unlimited' 'sleep 0.2' \
        'echo "$VAFS_EVENT|$VAFS_MEMBER|$VAFS_MOUNT|$VAFS_MESSAGE" >> /srv/heard' > hook
    chmod +x hook
    : > heard
}

set -x
