#!/usr/bin/env bash
# Installs /fairlink.deb under a real systemd, and takes the unit through a reload, a kill, an upgrade and a removal.
# scripts/check-packages runs it in the virtual machine.
set -euo pipefail

# systemd reads a hyphen in an instance's name as a slash wherever a unit unescapes it.
device=br-wan
unit=fairlink@$device
policy=/etc/fairlink/$device.toml

fail() {
  echo "FAIL $*"
  journalctl --no-pager --unit "$unit" --lines 30
  exit 1
}

# Writes a policy with this rate for the link. The second class is found by a cgroup, which the unit must be able to see.
write_policy() {
  cat > $policy << END
link = { rate = "$1", nat = true }
class = [{ name = "capped", max = "1Mbit", match = [{ cgroup = "system.slice/capped.service" }] }, { name = "default" }]
END
}

received_bytes() {
  ip netns exec far cat /sys/class/net/eth0/statistics/rx_bytes
}

# Sends 8 Mbit/s of UDP, by way of any further arguments. Within 5%, the receiver must get this many kbit/s of frames.
expect_rate() {
  local what=$1 expected=$2 before got
  shift 2
  "$@" iperf3 --client 10.0.0.2 --udp --bitrate 7750K --length 1300 --time 4 > /dev/null &
  sleep 1
  before=$(received_bytes)
  sleep 2
  got=$((($(received_bytes) - before) * 8 / 2000))
  wait $!
  ((got * 100 > expected * 95 && got * 100 < expected * 105)) || fail "$what: $got kbit/s, not $expected"
  echo "ok   $what: $got kbit/s"
}

property() {
  systemctl show --value --property "$1" $unit
}

await_another_process() {
  local old=$1
  for _ in {1..100}; do
    [[ $(property ActiveState) != active || $(property MainPID) == "$old" ]] || return 0
    sleep 0.3
  done
  fail "the shaper was not restarted"
}

ip netns add far
ip link add $device type veth peer name eth0 netns far
ip address add 10.0.0.1/24 dev $device
ip link set $device up
ip -n far address add 10.0.0.2/24 dev eth0
ip -n far link set eth0 up
ip netns exec far iperf3 --server --daemon

dpkg --install /fairlink.deb > /dev/null
write_policy 2Mbit
echo "OPTIONS=--metrics 127.0.0.1:9750 --state /var/lib/fairlink/$device.json" > /etc/fairlink/$device.env
systemctl enable --quiet --now $unit || fail "the unit did not start"
expect_rate "started" 2000
fairlink status --json | grep '"scheduling": *"real-time"' > /dev/null || fail "it does not run in real time"
expect_rate "a cgroup is matched" 1000 systemd-run --quiet --service-type oneshot --unit capped

process=$(property MainPID)
write_policy 3Mbit
systemctl reload $unit || fail "the reload was refused"
expect_rate "reloaded" 3000
write_policy fast
! systemctl reload $unit 2> /dev/null || fail "a faulty policy was taken"
expect_rate "a faulty policy is refused" 3000
[[ $(property MainPID) == "$process" ]] || fail "a reload, or the watchdog, restarted it"
write_policy 3Mbit

fairlink set --link rate=4Mbit > /dev/null
sleep 2
systemctl kill --signal KILL $unit
await_another_process "$process"
expect_rate "restarted after a kill, with its live change" 4000

process=$(property MainPID)
kill -STOP "$process"
await_another_process "$process"
expect_rate "restarted after a hang" 4000

process=$(property MainPID)
dpkg --install /fairlink.deb > /dev/null
await_another_process "$process"
expect_rate "restarted by an upgrade" 4000

dpkg --purge fairlink > /dev/null 2>&1
expect_rate "removed" 8000
[[ -z $(ip -brief link show type tun) ]] || fail "the shaper's device was left behind"
[[ -s $policy && -s /var/lib/fairlink/$device.json ]] || fail "the policy or the counts were removed"
