"""Follows docs/guide/encryption.md: an array on LUKS, with a late passphrase and a lost disk."""

from machine import call
from scripts import block, run

# Longer than systemd's 90 seconds for a device and the 30 of mount.vafs together.
LATE_SECONDS = 130
# The machine must take commands while its boot waits for the passphrase.
EARLY_AGENT = """\
[Unit]
DefaultDependencies=no
After=systemd-remount-fs.service
[Service]
ExecStart=/usr/local/sbin/agent
"""
DISKS = ("d1", "d2", "d3")


def page(heading):
    """The commands under a heading, with the machine's names for the disks."""
    return block("docs/guide/encryption.md", heading).replace("/dev/sd", "/dev/vd")


def set_up(machine):
    call("truncate", "--size=2G", machine.work / "d4.img")
    run(
        machine,
        f"""
        echo '{EARLY_AGENT}' > /etc/systemd/system/agent.service
        # These only slow the many boots down.
        systemctl mask nfs-server nfs-client.target rpcbind.service rpcbind.socket e2scrub_reap
        printf 'blacklist %s\\n' kvm_amd powernow_k8 acpi_cpufreq > /etc/modprobe.d/slow.conf
        dpkg -i /root/vafs.deb
        use_a_terminal
        {page("Set up an array")}
        install_user
        mkdir /srv/pool/files
        for number in $(seq 20); do contents $number > /srv/pool/files/$number; done
        """,
    )
    return run(machine, "uname -r; systemctl --version | sed 1q").replace("\n", ", ")


def ask_udev_and_udisks(machine):
    return run(
        machine,
        """
        udevadm settle
        for volume in /dev/mapper/pool{1,2,3}; do
            udevadm info $volume | grep -q ID_FS_USAGE=raid
            udevadm info --query=symlink $volume | grep -q by-id/dm-name-pool
            udevadm info --query=symlink $volume | exits 1 grep -e by-uuid -e by-label
            udisksctl info -b $volume > /tmp/udisks
            [ "$(grep -Ec 'Hint(Ignore|System): +true|HintAuto: +false' /tmp/udisks)" = 3 ]
            exits 1 grep UDisks2.Filesystem /tmp/udisks
        done
        test ! -e /dev/disk/by-label/vafs
        [ "$(lsblk -dno FSTYPE /dev/mapper/pool{1,2,3} | uniq)" = vafs_member ]
        lsblk -dno FSTYPE,LABEL,UUID /dev/mapper/pool1
        """,
    )


def boot(machine, disks, late=0, on_console=False, status=0):
    """Reboots, unlocks `late` seconds after the first prompt, and expects that exit of `vafs status`."""
    machine.reboot(disks=disks)
    run(machine, f"await is_asking; sleep {late}; check_waiting")
    if not on_console:
        run(machine, "await systemctl is-active systemd-user-sessions")
    typed_at = run(machine, "cut -d . -f 1 /proc/uptime")
    if on_console:
        machine.type(run(machine, 'echo "$PASSPHRASE"'))
        typed = 1
    else:
        typed = run(machine, f"type_into '{page('Unlock it at boot').strip()}'")
    run(
        machine,
        f"""
        await systemctl is-active user-of-pool
        exits {status} timeout 60 vafs status
        timeout 120 bash -ec '. /root/guest.sh; check_order; verify files 20'
        # The shutdown before this boot closed the volumes only once the array had let them go.
        exits 1 journalctl --quiet --boot=-1 --grep 'still in use|Failed to deactivate'
        """,
    )
    if status == 0:
        trouble = "Timed out waiting for device dev-(disk|mapper)|is missing"
        run(machine, f"exits 1 journalctl --quiet --boot --grep '{trouble}'")
    mounted_at = run(machine, "seconds_at ActiveEnterTimestamp srv-pool.mount")
    state = "degraded" if status else "healthy"
    return f"passphrase typed {typed} time(s) from {typed_at} s, {state} at {mounted_at} s"


def spare_the_daemon(machine):
    """Both take CAP_SYS_RESOURCE, which root has here. PF_MEMALLOC_NOIO marks an IO_FLUSHER."""
    run(
        machine,
        """
        pid=$(pidof -s mount.vafs)
        [ "$(cat /proc/$pid/oom_score_adj)" = -1000 ]
        for flags in $(sed 's/.*) //' /proc/$pid/task/*/stat | cut -d ' ' -f 7); do
            echo $((flags & 0x80000))
        done | sort | uniq -c >&2
        flags=$(sed 's/.*) //' /proc/$pid/stat | cut -d ' ' -f 7)
        [ $((flags & 0x80000)) != 0 ]
        """,
    )
    return "an IO_FLUSHER that the OOM killer passes over"


def unlock_late(machine):
    return boot(machine, DISKS, late=LATE_SECONDS)


def lose_a_disk_and_get_it_back(machine):
    """The disk is there, but systemd looks for its volume in vain until crypttab is put right."""
    run(machine, "cp /etc/crypttab /root; sed -i '/^pool3 /s/UUID=/&0/' /etc/crypttab")
    said = boot(machine, DISKS, status=3)
    run(
        machine,
        """
        cp /root/crypttab /etc; use_a_terminal
        systemctl daemon-reload; systemctl start systemd-cryptsetup@pool3
        await timeout 60 vafs status
        """,
    )
    return f"{said}, and healthy once the volume was open"


def replace(machine, replacing, retiring):
    run(
        machine,
        f"""
        use_a_terminal
        vafs() {{ timeout 300 vafs "$@"; }}
        {replacing}
        {retiring}
        [ "$(ls /dev/mapper/pool* | wc -l)" = 3 ]
        vafs status; vafs scrub
        """,
    )


def replace_a_working_disk(machine):
    boot(machine, (*DISKS, "d4"))
    replace(machine, page("Replace a disk"), page("Retire the old disk"))
    return f"at the next boot, {boot(machine, ('d1', 'd3', 'd4'))}"


def boot_without_a_disk(machine):
    """The new disk is gone, and the retired one is back as a spare."""
    return boot(machine, DISKS, status=3)


def replace_the_missing_disk(machine):
    replacing = page("Replace a disk").replace("/dev/vde", "/dev/vdc").replace("pool4", "pool2")
    replace(machine, replacing, page("Retire the old disk").replace("pool2", "pool4"))
    return f"at the next boot, {boot(machine, DISKS)}"


def unlock_late_on_the_console(machine):
    """Without `nofail`, and with the members listed in place of the id."""
    run(
        machine,
        """
        sed -i 's/,nofail//' /etc/crypttab /etc/fstab
        sed -i "/ vafs /s|^[^ ]*|$(echo /dev/mapper/pool{1,2,3} | tr ' ' :)|" /etc/fstab
        """,
    )
    return boot(machine, DISKS, late=LATE_SECONDS, on_console=True)


def lose_a_disk_without_nofail(machine):
    return boot(machine, ("d1", "d3"), on_console=True, status=3)


def unlock_directories_late(machine):
    """A new array of filesystems on the volumes, which fstab names in three ways, under vafs@."""
    options = " ".join(block("docs/guide/setup.md", "Prepare a disk", "fstab").split()[2:])
    boot(machine, DISKS, on_console=True)
    run(
        machine,
        f"""
        use_a_terminal
        await timeout 60 vafs status
        timeout 120 cp -r /srv/pool/files /root
        systemctl stop /srv/pool
        sed -i '/ vafs /d' /etc/fstab; sed -i 's/ luks,/&nofail,/' /etc/crypttab
        for volume in pool1 pool2 pool3; do
            blkdiscard -fz -l 1M /dev/mapper/$volume; mkfs.ext4 -q -L $volume /dev/mapper/$volume
        done
        printf '%s {options}\\n' '/dev/mapper/pool1 /srv/d1' 'LABEL=pool3 /srv/d3' \\
            "UUID=$(blkid -p -o value -s UUID /dev/mapper/pool2) /srv/d2" >> /etc/fstab
        {block("docs/guide/setup.md", "Restart the daemon after a crash")}
        sed -i /^OPTIONS/d /etc/vafs/pool.conf
        systemctl start /srv/d{{1,2,3}}
        timeout 120 vafs create /srv/d{{1,2,3}}
        systemctl start user-of-pool
        timeout 120 cp -r /root/files /srv/pool
        """,
    )
    return boot(machine, DISKS, late=LATE_SECONDS)


def boot_without_a_directory(machine):
    return boot(machine, ("d1", "d3"), status=3)


SCENES = [
    set_up,
    ask_udev_and_udisks,
    spare_the_daemon,
    unlock_late,
    lose_a_disk_and_get_it_back,
    replace_a_working_disk,
    boot_without_a_disk,
    replace_the_missing_disk,
    unlock_late_on_the_console,
    lose_a_disk_without_nofail,
    unlock_directories_late,
    boot_without_a_directory,
]


def play(machine):
    for scene in SCENES:
        print(f"encryption: {scene.__name__}: {scene(machine)}", flush=True)
