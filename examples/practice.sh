#!/usr/bin/env bash
# Opens a shell on a practice router, whose interface lan0 sends a call and two downloads to hosts behind it.
# Usage: sudo examples/practice.sh [COMMAND...]    (it needs ip and iperf3)
#
# All of it is in namespaces of its own, so it touches none of this machine's interfaces. Leaving the shell ends it.
set -euo pipefail

if (($$ != 1)); then
  if ((EUID != 0)) || ! hash ip iperf3; then
    echo "Run this with sudo, and with iproute2 and iperf3 installed." >&2
    exit 2
  fi
  exec unshare --net --pid --mount-proc --kill-child bash "$0" "$@"
fi

# The hosts are the network namespace of this process.
unshare --net sleep infinity &
hosts=$!
while [[ /proc/$hosts/ns/net -ef /proc/self/ns/net ]]; do
  sleep 0.05
done

ip link set lo up
ip link add lan0 type veth peer name eth0 netns $hosts
ip address add 192.168.0.1/16 dev lan0
ip link set lan0 up
nsenter --target $hosts --net ip link set eth0 up

# Sends to a new host and port for a day, with these further options of iperf3.
send() {
  local address=$1 port=$2
  shift 2
  nsenter --target $hosts --net ip address add "$address/16" dev eth0
  nsenter --target $hosts --net iperf3 --server --daemon --bind "$address" --port "$port"
  until [[ -n $(nsenter --target $hosts --net ss -Hlt "sport = :$port") ]]; do
    sleep 0.05
  done
  iperf3 --client "$address" --port "$port" --time 86400 "$@" > /dev/null &
}

send 192.168.1.5 5060 --udp --bitrate 1M --length 160
send 192.168.30.7 5201 --fq-rate 100M
send 192.168.1.7 5202 --fq-rate 100M --parallel 4

if (($# > 0)); then
  "$@"
else
  echo "This is the practice router. Type exit to leave it."
  PS1='practice# ' bash --norc
fi
