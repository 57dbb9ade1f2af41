# shellcheck shell=bash
# In the guest: the benchmark beside CAKE and HTB. It prints a Markdown table; docs/benchmarks.md has the method.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=tests/kernels/traffic.sh
source ./traffic.sh

link_kbits=20000
pings=500

# Sets `queue_device` to where a root qdisc shapes the direction. Incoming packets need an IFB device for that.
prepare_queue_device() {
  queue_device=wan
  [[ $direction == ingress ]] || return 0
  queue_device=incoming
  on router ip link add incoming up type ifb
  on router tc qdisc add dev wan ingress
  on router tc filter add dev wan ingress matchall action mirred egress redirect dev incoming
}

# Shapes the link fairly among hosts, as far as that shaper can. `side` is the end of a packet at which the hosts are.
start_named_shaper() {
  local name=$1 nat=$2 side=src cake_nat=nonat
  [[ $direction == egress ]] || side=dst
  [[ $nat == false ]] || cake_nat=nat
  case $name in
    Fairlink)
      policy << END
link = { rate = "${link_kbits}kbit", nat = $nat, queue = "fq-codel" }
class = [{ name = "hosts", per = "$side", match = [{ $side = "0.0.0.0/0" }] }]
END
      # shellcheck disable=SC2119 # It has its defaults.
      start_shaper
      ;;
    CAKE)
      prepare_queue_device
      on router tc qdisc add dev $queue_device root cake bandwidth ${link_kbits}kbit besteffort "dual-${side}host" $cake_nat
      ;;
    HTB+fq_codel)
      prepare_queue_device
      on router tc qdisc add dev $queue_device root handle 1: htb default 1
      on router tc class add dev $queue_device parent 1: classid 1:1 htb rate ${link_kbits}kbit quantum 1514
      on router tc qdisc add dev $queue_device parent 1:1 fq_codel
      ;;
  esac
}

# Pings from the first host, and prints the round-trip times in ms, from the least. It fails if any ping is lost.
ping_times() {
  local count=$1
  on client ping -n -I 10.0.1.2 -i 0.011 -c "$count" $server_ipv4 > /tmp/case/pings
  grep -q " $count received" /tmp/case/pings || fail "pings were lost: $(tail -n 2 /tmp/case/pings)"
  sed -n 's/.* time=\([0-9.]*\) ms$/\1/p' /tmp/case/pings | sort -g
}

percentile() {
  local file=$1 percent=$2 count
  count=$(wc -l < "$file")
  sed -n "$((count * percent / 100))p" "$file"
}

print_row() {
  local nat=$2 name=$3 pinger behind_nat=no
  direction=$1
  make_network veth
  if [[ $nat == true ]]; then
    behind_nat=yes
    masquerade
  fi
  ping_times 20 > /tmp/case/idle
  start_named_shaper "$name" "$nat"
  start_flows 1 10.0.1.2 tcp 8
  start_flows 2 10.0.1.3 tcp 1
  sleep 2
  ping_times $pings > /tmp/case/loaded &
  pinger=$!
  measure 5
  wait $pinger
  # A shaper that left the link idle, or let more through, would have its pings flattered.
  expect_near "the link's rate" $((kbits[1] + kbits[2])) $link_kbits 5 > /dev/null
  ((bad_figures == 0))
  awk -v row="| $direction | $behind_nat | $name |" -v eight="${kbits[1]}" -v one="${kbits[2]}" \
    -v idle="$(percentile /tmp/case/idle 50)" \
    -v p50="$(percentile /tmp/case/loaded 50)" -v p99="$(percentile /tmp/case/loaded 99)" \
    'BEGIN { printf "%s %.2f | %.2f | %.2f | %.2f |\n", row, eight / 1000, one / 1000, p50 - idle, p99 - idle }'
}

if (($# > 0)); then
  print_row "$@"
  exit
fi

echo "Linux $(uname -r), at $((link_kbits / 1000)) Mbit/s"
echo
echo "| Direction | NAT | Shaper | Host with eight flows, Mbit/s | Host with one | Added ping, p50, ms | p99 |"
echo "|---|---|---|--:|--:|--:|--:|"
for direction in egress ingress; do
  for nat in false true; do
    for name in Fairlink CAKE HTB+fq_codel; do
      isolated bash cake.sh $direction $nat $name || fail "$name failed: $(cat /tmp/case/*.log)"
    done
  done
done
