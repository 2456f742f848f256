#!/usr/bin/env bash
# containerd, the kubelet and kube-proxy, for node.py: node.sh NAME ADDRESS POD_RANGE KUBECONFIG
# This is the first process of new mount, PID, UTS and cgroup namespaces, so all ends with it.
set -euo pipefail
name=$1 address=$2 pod_range=$3 kubeconfig=$4
[[ $$ == 1 ]] || { echo "node.py starts this script, in namespaces of its own." >&2; exit 1; }
hostname "$name"

# /sys afresh shows the node's own interfaces, and its own cgroups as the roots.
controllers=$(cut -d: -f2 /proc/self/cgroup)
mount -t sysfs sysfs /sys
mount -t tracefs tracefs /sys/kernel/tracing
mount -t tmpfs tmpfs /sys/fs/cgroup
for controller in $controllers; do
  mkdir "/sys/fs/cgroup/${controller#name=}"
  mount -t cgroup -o "${controller/#name=/none,name=}" cgroup "/sys/fs/cgroup/${controller#name=}"
done
for folder in /run /var/log /var/lib /opt; do
  mount -t tmpfs tmpfs $folder
done
mkdir /var/lib/kubelet kubelet
mount --bind kubelet /var/lib/kubelet

# The kubelet insists on these settings, which belong to the whole machine. It reads copies.
while read -r setting value; do
  echo "$value" > "/run/${setting##*/}"
  [[ ! -e /proc/sys/$setting ]] || mount --bind "/run/${setting##*/}" "/proc/sys/$setting"
done <<END
vm/overcommit_memory 1
vm/panic_on_oom 0
kernel/panic 10
kernel/panic_on_oops 1
kernel/keys/root_maxkeys 1000000
kernel/keys/root_maxbytes 25000000
END
mount --make-rshared /

containerd --config containerd.toml &> containerd.log &
ctr --connect-timeout 60s --namespace k8s.io images import images.tar
common=(--kubeconfig "$kubeconfig" --hostname-override "$name")
kubelet "${common[@]}" --config kubelet.json --node-ip "$address" &> kubelet.log &
# With no maximum of its own, kube-proxy leaves the machine's conntrack table alone.
kube-proxy "${common[@]}" --proxy-mode iptables --cluster-cidr "$pod_range" \
  --conntrack-max-per-core 0 --oom-score-adj 0 &> kube-proxy.log &
echo "started"
wait -n
exit 1
