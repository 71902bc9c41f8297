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

PASSPHRASE='correct horse'

# Stands in for an owner who types the passphrase when cryptsetup asks for it. Under emulation, the usual
# Argon2 can take minutes to open a volume.
cryptsetup() {
    [ "$1" != luksFormat ] || set -- "$@" --pbkdf pbkdf2 --pbkdf-force-iterations 1000
    printf %s "$PASSPHRASE" | command cryptsetup "$@"
}

is_asking() {
    compgen -G '/run/systemd/ask-password/ask.*' > /dev/null
}

# type_into COMMAND: runs it on a terminal, and types the passphrase at each of its prompts. Prints how
# often it had to.
type_into() {
    local - screen keys typed=0 pid
    set +x
    screen=$(mktemp) keys=$(mktemp -u)
    mkfifo "$keys"
    timeout 300 script --quiet --return --flush --command "$1" "$screen" 0<> "$keys" >&2 &
    pid=$!
    while kill -0 $pid 2> /dev/null; do
        # A prompt that systemd answers from its cache goes away by itself.
        if [ "$(grep -c 'enter passphrase' "$screen")" -gt "$typed" ] && sleep 5 && is_asking; then
            typed=$(grep -c 'enter passphrase' "$screen")
            echo "$PASSPHRASE" 1<> "$keys"
            echo typed
        fi
        sleep 1
    done > "$screen.log"
    wait $pid
    wc -l < "$screen.log"
}

# From here on, systemctl has a terminal on which to ask for a passphrase.
use_a_terminal() {
    # shellcheck disable=SC2317
    systemctl() {
        case $* in
            'start systemd-cryptsetup@'*) type_into "systemctl $*" ;;
            *) timeout 300 systemctl "$@" ;;
        esac
    }
}

# The array has neither been mounted nor been given up, and the passphrase is still wanted.
check_waiting() {
    is_asking
    exits 1 findmnt /srv/pool
    systemctl list-jobs | grep 'srv-pool.mount .*start .*waiting' >&2
    exits 3 systemctl --quiet is-active user-of-pool
}

# seconds_at PROPERTY UNIT...: the latest of their times, in seconds since the boot.
seconds_at() {
    echo $(($(systemctl show -P "$1Monotonic" "${@:2}" | sort -n | tail -n 1) / 1000000))
}
