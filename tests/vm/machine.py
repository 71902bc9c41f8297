"""A virtual machine with Debian's kernel and systemd, a few disks and no network.

Commands reach it over a serial line, where `agent` runs them as root.
"""

import base64
import shutil
import socket
import subprocess
import time

PACKAGES = (
    "e2fsprogs,fuse3,init-system-helpers,iproute2,kmod,linux-image-cloud-amd64,nfs-kernel-server,"
    "systemd-sysv,udev,dbus,cryptsetup,udisks2"
)
AGENT = """\
#!/bin/bash
stty -F /dev/ttyS1 raw -echo
exec 3<> /dev/ttyS1
echo ready >&3
while read -r script <&3; do
    bash -exo pipefail -c "$(base64 -d <<< "$script")" < /dev/null > /run/said 2> /run/trace 3>&-
    echo "$? $(base64 -w0 /run/said) $(tail -c 6000 /run/trace | base64 -w0)" >&3
done
"""
AGENT_UNIT = """\
[Unit]
After=multi-user.target
[Service]
ExecStart=/usr/local/sbin/agent
"""
PATIENCE_SECONDS = 900


def call(*command):
    return subprocess.check_output(command, text=True).strip()


def bootstrap(root):
    """Installs this machine's release of Debian, from the mirror that apt uses here."""
    stamp = root / "root/packages"
    if stamp.exists() and stamp.read_text() == PACKAGES:
        return
    shutil.rmtree(root, ignore_errors=True)
    release = call("sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME")
    mirror = call("apt-get", "indextargets", "--format", "$(REPO_URI)", f"Release: {release}")
    draft = root.with_name("draft")
    shutil.rmtree(draft, ignore_errors=True)
    options = ["--variant=minbase", f"--include={PACKAGES}"]
    call("unshare", "--mount", "debootstrap", *options, release, draft, mirror.split()[0])
    shutil.rmtree(draft / "var/cache/apt/archives")
    draft.rename(root)
    stamp.write_text(PACKAGES)


class Machine:
    def __init__(self, root, work, files):
        """`files` are put in /root."""
        self.root, self.work, self.qemu, self.line = root, work, None, None
        (root / "usr/local/sbin/agent").write_text(AGENT)
        (root / "usr/local/sbin/agent").chmod(0o755)
        (root / "etc/systemd/system/agent.service").write_text(AGENT_UNIT)
        call("systemctl", "--quiet", f"--root={root}", "add-wants", "graphical.target", "agent")
        (root / "etc/fstab").write_text("/dev/vda / ext4 defaults 0 1\n")
        (root / "etc/hosts").write_text("127.0.0.1 localhost server\n")
        (root / "etc/hostname").write_text("server\n")
        (root / "var/log/journal").mkdir(exist_ok=True)
        for name, source in files.items():
            shutil.copy(source, root / "root" / name)
        call("mkfs.ext4", "-q", "-d", root, work / "root.img", "2G")
        for disk in ("d1", "d2", "d3"):
            call("mkfs.ext4", "-q", "-L", disk, work / f"{disk}.img", "2G")

    def start(self, disks=("d1", "d2", "d3")):
        address = self.work / "serial"
        address.unlink(missing_ok=True)
        command = ["qemu-system-x86_64", "-accel", "tcg", "-smp", "2", "-m", "2G", "-no-reboot"]
        command += ["-nodefaults", "-nic", "none", "-display", "none"]
        command += ["-kernel", next(self.root.glob("boot/vmlinuz-*"))]
        command += ["-initrd", next(self.root.glob("boot/initrd.img-*"))]
        command += ["-append", "root=/dev/vda console=ttyS0 panic=-1"]
        console = f"socket,id=log,path={self.work}/console,server=on,wait=off"
        command += ["-chardev", f"{console},logappend=on,logfile={self.work}/console.log"]
        command += ["-serial", "chardev:log", "-serial", f"unix:{address}"]
        for disk in ("root", *disks):
            command += ["-drive", f"file={self.work}/{disk}.img,format=raw,if=virtio"]
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(address))
            listener.listen()
            listener.settimeout(60)
            self.qemu = subprocess.Popen(command)
            with listener.accept()[0] as connection:
                connection.settimeout(PATIENCE_SECONDS)
                self.line = connection.makefile("rwb")
        assert self.line.readline().endswith(b"ready\n"), "the machine did not boot"

    def send(self, script):
        self.line.write(base64.b64encode(script.encode()) + b"\n")
        self.line.flush()

    def run(self, script):
        """Runs a script under `bash -ex`, and returns what it printed."""
        self.send(script)
        code, said, trace = self.line.readline().split(b" ")
        said, trace = (base64.b64decode(it).decode(errors="replace") for it in (said, trace))
        assert code == b"0", f"the script failed in the machine:\n{said}{trace}"
        return said.strip()

    def type(self, line):
        """Types on the console."""
        with socket.socket(socket.AF_UNIX) as console:
            console.connect(str(self.work / "console"))
            console.sendall(line.encode() + b"\n")
            # The emulator drops what it has not read when the connection ends.
            time.sleep(3)

    def reboot(self, **how):
        """Returns the seconds that the shutdown took."""
        began = time.monotonic()
        self.send("systemctl reboot")
        self.qemu.wait(PATIENCE_SECONDS)
        seconds = time.monotonic() - began
        self.start(**how)
        return seconds

    def kill(self):
        if self.qemu:
            self.qemu.kill()
            self.qemu.wait()
