# shellcheck shell=bash
# What the scenes call inside the machine.

# contents NUMBER: from nothing to about a megabyte.
contents() {
    seq "$1" $(($1 + $1 * $1 * 997 % 150000))
}

# load NAME [fsync]: writes numbered files into /srv/pool/NAME until that fails. Each that was closed
# is listed in /var/log/NAME.
load() {
    local number=1
    while contents $number | dd of="/srv/pool/$1/$number" bs=64k ${2:+conv=$2} status=none; do
        echo $((number++)) >> "/var/log/$1"
    done
}

# start_load NAME HOW [PROPERTY...]
start_load() {
    mkdir "/srv/pool/$1"
    : > "/var/log/$1"
    systemd-run --quiet "${@:3}" bash -c ". /root/guest.sh; load $1 $2"
    until [ "$(wc -l < "/var/log/$1")" -ge 20 ]; do sleep 1; done
}

# verify NAME [COUNT]
verify() {
    local - number count=${2:-$(tail -n 1 "/var/log/$1")}
    [ "$count" -ge 20 ]
    set +x
    for number in $(seq "$count"); do
        contents "$number" | cmp - "/srv/pool/$1/$number"
    done
    echo "$count"
}

await() {
    local - deadline=$((SECONDS + 300))
    set +x
    until "$@" > /dev/null 2>&1; do
        [ $SECONDS -lt $deadline ]
        sleep 1
    done
}

# exits CODE COMMAND...
exits() {
    local code=0
    "${@:2}" || code=$?
    [ "$code" = "$1" ]
}

# A service that needs the array, and notes there that it started and that it stopped.
install_user() {
    cat > /etc/systemd/system/user-of-pool.service <<'END'
[Unit]
RequiresMountsFor=/srv/pool
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sh -c 'echo started >> /srv/pool/notes'
ExecStop=sh -c 'sleep 3; echo stopped >> /srv/pool/notes'
[Install]
WantedBy=multi-user.target
END
    systemctl enable --now user-of-pool
}

# That service stopped before the array and started after it, and nothing lies under the mount point.
check_order() {
    systemctl is-active user-of-pool
    [ "$(tail -n 2 /srv/pool/notes | xargs)" = 'stopped started' ]
    mount --bind / /mnt
    [ -z "$(ls -A /mnt/srv/pool)" ]
    umount /mnt
    exits 1 journalctl --quiet --grep 'ordering cycle'
}
