# shellcheck shell=bash
# Hosts within a sandbox. Each has its own name, mounts, devices and address, on a bridge that leads nowhere.
# They all see the sandbox's /srv as /mnt.

ip link add switch type bridge
ip address add 192.0.2.254/24 dev switch
ip link set switch up
mount --bind /srv /mnt
mkdir -p /mnt/hosts /var/lib/glusterd /var/log/glusterfs /var/lib/nfs
command -v mount.vafs > /dev/null || cp "$BINARY" /usr/local/bin/vafs
host_count=0

# on HOST COMMAND...
on() {
    nsenter --target "$(cat "/mnt/hosts/$1/pid")" --mount --uts --net --wdns=/srv "${@:2}"
}

new_host() {
    local home=/mnt/hosts/$1 address=192.0.2.$((++host_count)) pid
    mkdir -p "$home"/{srv,dev/shm}
    unshare --mount --uts --net sleep infinity &
    pid=$!
    disown
    echo $pid > "$home/pid"
    until [ "$(cat /proc/$pid/comm)" = sleep ]; do sleep 0.05; done
    echo "$address $1" >> /etc/hosts
    ip link add "$1" type veth peer name eth0 netns $pid
    ip link set "$1" master switch up
    on "$1" bash -e << END
hostname $1
ip link set lo up
ip address add $address/24 dev eth0
ip link set eth0 up
mount -t tmpfs dev $home/dev
mkdir $home/dev/shm
cp -a /dev/{null,zero,full,random,urandom,fuse,fd,stdin,stdout,stderr} $home/dev
mount --move $home/dev /dev
mount --bind $home/srv /srv
for dir in /run /var/lib/glusterd /var/log/glusterfs /var/lib/nfs; do mount -t tmpfs own \$dir; done
END
}

# attach HOST NAME IMAGE: the image becomes /dev/NAME there, by a loop device that ends with the sandbox.
attach() {
    local loop
    loop=$(losetup --find --show "$3")
    sleep infinity 3< "$loop" &
    disown
    until [ "$(cat /proc/$!/comm)" = sleep ]; do sleep 0.05; done
    losetup --detach "$loop"
    on "$1" mknod "$loop" b $(($(stat -c '0x%t' "$loop"))) $(($(stat -c '0x%T' "$loop")))
    on "$1" ln -sf "$loop" "/dev/$2"
}

# give_disks SIZE SET HOST...: each gets the three images of that set, as sdb, sdc and sdd.
give_disks() {
    local host disk
    for disk in sdb sdc sdd; do
        truncate -s "$1" "/srv/$2-$disk.img"
        for host in "${@:3}"; do attach "$host" $disk "/srv/$2-$disk.img"; done
    done
}
