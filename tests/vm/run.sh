#!/usr/bin/env bash
# Runs tests/vm on Debian 12's own kernel, under QEMU with no network device. `make vm-test` calls
# it, as root, with the Python whose pip is to fetch the packages. Further arguments go to pytest.
set -euo pipefail
python=$(realpath -s "$1")
shift
cd "$(dirname "$0")/../.."

for program in mmdebstrap mkfs.ext4 qemu-system-x86_64; do
  command -v $program >/dev/null || {
    echo "This needs $program. Run: apt-get install mmdebstrap e2fsprogs qemu-system-x86" >&2
    exit 1
  }
done
((EUID == 0)) || { echo "This needs root, to build the machine's disk." >&2; exit 1; }

base=${XDG_CACHE_HOME:-$HOME/.cache}/dropvote/vm-bookworm
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root

if [[ ! -d $base ]]; then
  # A machine that is itself Debian 12 lends its mirror.
  sources=$(grep -ls 'bookworm' /etc/apt/sources.list{,.d/debian.sources} | head -1 || true)
  packages=linux-image-cloud-amd64,systemd-sysv,udev,kmod,python3-venv,iproute2,nftables
  mmdebstrap --variant=apt --include=$packages bookworm "$work/base" ${sources:+"$sources"}
  mkdir -p "$(dirname "$base")"
  mv "$work/base" "$base"
fi
cp -a "$base" "$root"

echo "Installing dropvote as docs/deploying.md does ..." >&2
mkdir "$root/checkout"
git ls-files -z --cached --others --exclude-standard |
  tar -c --null --ignore-failed-read -T - | tar -x -C "$root/checkout"
"$python" -m pip wheel -q --no-deps --no-build-isolation -w "$root/wheels" "$root/checkout"
# pip judges markers by its own Python, and Debian's is old enough for redis to want async-timeout.
"$python" -m pip download -q -c constraints.txt --python-version 3.11 --only-binary :all: \
  -d "$root/wheels" "$root"/wheels/dropvote-*.whl pytest pytest-timeout async-timeout
chroot "$root" /usr/bin/env -i /bin/sh -ec '
  /usr/bin/python3 -m venv /opt/dropvote
  /opt/dropvote/bin/pip install -q --no-index /wheels/*.whl
  /usr/bin/python3 -m compileall -q /usr/lib/python3.11 /checkout/tests'
install -m 644 deploy/systemd/dropvote-agent.service "$root/etc/systemd/system/"

# The marker is what lets the tests run: they change the machine's units.
printf '%q ' "$@" >"$root/etc/dropvote-vm"
(($#)) || : >"$root/etc/dropvote-vm"
cat >"$root/vm-test" <<'JOB'
#!/bin/bash
uname -sr
cd /checkout && rm -r dropvote producers  # so that what is tested is what was installed
eval "/opt/dropvote/bin/pytest tests/vm --confcutdir tests/vm -v --color=no --tb=short $(</etc/dropvote-vm)"
echo "vm-test: status $?"
systemctl poweroff --force --force
JOB
chmod +x "$root/vm-test"
cat >"$root/etc/systemd/system/vm-test.service" <<'UNIT'
[Unit]
Wants=systemd-udevd.service

[Service]
ExecStart=/vm-test
StandardOutput=tty
UNIT
mkfs.ext4 -q -d "$root" "$work/disk" 3G >/dev/null

timeout --foreground 7200 qemu-system-x86_64 -accel tcg -m 2048 -nic none \
  -display none -monitor none -serial stdio -no-reboot \
  -drive "file=$work/disk,format=raw,if=virtio,cache=unsafe" \
  -kernel "$root"/boot/vmlinuz-* -initrd "$root"/boot/initrd.img-* \
  -append "root=/dev/vda rw console=ttyS0 quiet panic=-1 systemd.unit=vm-test.service" \
  </dev/null | tee "$work/log"
grep -q '^vm-test: status 0' "$work/log"
