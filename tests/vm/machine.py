"""A minimal Debian 12 under QEMU, without KVM. It runs the shell scripts that are put into a shared folder."""

import shutil
import subprocess
import time
from pathlib import Path

from tests.services import eventually, program

PACKAGES = "systemd,systemd-sysv,udev,dbus,kmod,linux-image-amd64,python3,can-utils,iproute2"
HOST = "10.0.2.2"  # our loopback, as the guest reaches it. It gets no route to anything else.
FILES = {
    "etc/fstab": "/dev/vda / ext4 defaults 0 1\nshare /share 9p trans=virtio,version=9p2000.L 0 0\n",
    "etc/systemd/system.conf.d/slow.conf": "[Manager]\nDefaultTimeoutStartSec=600\n",  # emulation needs it
    "etc/systemd/system/jobs.service": "[Unit]\nRequiresMountsFor=/share\n[Service]\nExecStart=/bin/sh /jobs\n",
    "jobs": """ip address add 10.0.2.15/24 dev eth0 && ip link set eth0 up
cd /share
while sleep 0.5; do
  if [ -e job ]; then mv job running; sh -e running >said 2>&1; echo $? >code; mv code ended; fi
done
""",
}


def make_base(folder: Path):
    """The image, the kernel and its initrd. They are kept for the next run."""
    if (folder / "base.img").exists():
        return
    root = folder / "root"
    shutil.rmtree(root, ignore_errors=True)
    options = ["--variant=minbase", f"--include={PACKAGES}", "--quiet"]
    subprocess.run([program("mmdebstrap"), *options, "bookworm", root], check=True)
    for name, text in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    (root / "share").mkdir()
    (root / "etc/systemd/system/multi-user.target.wants/jobs.service").symlink_to("../jobs.service")
    for name in ("vmlinuz", "initrd.img"):
        shutil.copy(next((root / "boot").glob(f"{name}-*")), folder / name)
    subprocess.run([program("mke2fs"), "-q", "-t", "ext4", "-d", root, folder / "new.img", "2G"], check=True)
    (folder / "new.img").rename(folder / "base.img")
    shutil.rmtree(root)


class Machine:
    def __init__(self, base: Path, folder: Path):
        self._base, self._folder, self._process = base, folder, None
        self.share = folder / "share"
        self.share.mkdir()
        self.up_times = []
        """By the true clock, from each switching on to the power cut."""
        subprocess.run(["cp", "--sparse=always", base / "base.img", folder / "disk.img"], check=True)

    def boot(self, clock="utc"):
        self.up_times.append([time.time(), float("inf")])
        options = {
            "-accel": "tcg",
            "-cpu": "Nehalem",
            "-m": "1024",
            "-rtc": f"base={clock}",
            "-kernel": self._base / "vmlinuz",
            "-initrd": self._base / "initrd.img",
            "-append": "root=/dev/vda rw console=ttyS0 net.ifnames=0 quiet",
            "-drive": f"file={self._folder / 'disk.img'},format=raw,if=virtio",
            "-virtfs": f"local,path={self.share},mount_tag=share,security_model=none",
            "-device": "virtio-rng-pci",
            "-nic": "user,model=virtio-net-pci,ipv6=off",
            "-serial": f"file:{self._folder}/console-{len(self.up_times)}.log",
            "-display": "none",
        }
        self._process = subprocess.Popen(
            [program("qemu-system-x86_64"), *(w for pair in options.items() for w in pair)]
        )
        self.run("true")

    def run(self, script, may_fail=False):
        """What it printed; with `may_fail`, None if it failed."""
        (self.share / "next").write_text(script)
        (self.share / "next").rename(self.share / "job")
        eventually((self.share / "ended").exists, 900)
        failed, said = (self.share / "ended").read_text().strip() != "0", (self.share / "said").read_text()
        (self.share / "ended").unlink()
        assert may_fail or not failed, f"{script}\n{said}"
        return None if failed else said

    def cut_power(self):
        if self._process and self._process.poll() is None:
            self._process.kill()
            self._process.wait()
            self.up_times[-1][1] = time.time()

    close = cut_power
