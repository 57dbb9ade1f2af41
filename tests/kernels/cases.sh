# shellcheck shell=bash
# In the guest: the cases. Each prints its figures, and fails if one is out of bounds. Rates are in kbit/s.
# shellcheck source=tests/kernels/traffic.sh
source ./traffic.sh

plain_policy() {
  policy << END
link = { rate = "$1", buffer = "50 packets" }
class = [{ name = "default" }]
END
}

# A link of 8 Mbit/s, of which what matches this entry may have 2.
capping_policy() {
  policy << END
link.rate = "8Mbit"
class = [{ name = "capped", max = "2Mbit", match = [{ $1 }] }, { name = "default" }]
END
}

# With no --attach, the shaper takes the best method that the kernel has, and shapes by it.
case_picks() {
  local method=$1
  make_network veth
  plain_policy 4Mbit
  start_shaper
  shaper_said "($method)" || fail "it picked another method"
  start_iperf 1 client $server_ipv4
  measure 1
  expect_near rate "${kbits[1]}" 4000 2
}

case_refuses_tcx() {
  make_network veth
  plain_policy 4Mbit
  expect_refusal tcx "Linux 6.6" "leave out --attach"
}

# TCP over IPv4 and TCP over IPv6 share a link by weight. Further arguments go to the shaper.
case_shares() {
  local method=$1 uplink=$3 second_address=$server_ipv6 tag=""
  direction=$2
  shift 3
  [[ $uplink != ipip ]] || second_address=$server_ipv4
  [[ $uplink != trunk ]] || tag=", vlan = 7"
  make_network "$uplink"
  policy << END
link.rate = "8Mbit"
class = [
  { name = "light", weight = 1, match = [{ dst_port = 5001$tag }, { src_port = 5001$tag }] },
  { name = "heavy", weight = 3, match = [{ dst_port = 5002$tag }, { src_port = 5002$tag }] },
]
END
  start_shaper --attach "$method" "$@"
  if [[ "$method $direction $uplink" == "classic ingress sit" ]]; then
    eventually shaper_said "gro off"
    # A veth hands on its sender's GSO packets, where a card would have merged them by GRO.
    on server ip link set wan gso_max_segs 1
  fi
  start_iperf 1 client $server_ipv4
  start_iperf 2 client "$second_address"
  measure 1
  expect_near light "${kbits[1]}" 2000 2
  expect_near heavy "${kbits[2]}" 6000 2
  expect_good_checksums
}

case_senders() {
  case_shares "$1" "$2" veth --senders 2
}

# Applies nftables rules to packets before the shaper sees them, or after it, on an uplink that has a `lower` device.
add_rules() {
  local side=$1 rules=$2 family=netdev hook
  case "$direction $side" in
    "egress before") family=ip hook=postrouting ;;
    "egress after") hook="egress device lower" ;;
    "ingress before") hook="ingress device lower" ;;
    "ingress after") family=ip hook=prerouting rules="iifname != wan accept; $rules" ;;
  esac
  on router nft -f - << END
table $family $side {
  chain rules {
    type filter hook $hook priority filter
    $rules
  }
}
END
}

# Stream 1 differs from stream 2 in the key, and only it is capped.
case_matches() {
  local method=$1 key=$3
  direction=$2
  make_network vlan
  case $key in
    mark)
      capping_policy 'mark = "0x2/0xff"'
      add_rules before "ip dscp cs1 meta mark set 0x502; ip dscp cs2 meta mark set 0x203"
      start_shaper --attach "$method"
      start_iperf 1 client $server_ipv4
      start_iperf 2 client $server_ipv4
      ;;
    in_dev)
      add_guest
      capping_policy 'in_dev = "guest"'
      start_shaper --attach "$method"
      start_iperf 1 guest $server_ipv4
      start_iperf 2 client $server_ipv4
      ;;
    cgroup)
      mkdir -p /sys/fs/cgroup/{backup.slice/job.service,other.slice}
      capping_policy 'cgroup = "backup.slice"'
      start_shaper --attach "$method"
      echo 0 > /sys/fs/cgroup/backup.slice/job.service/cgroup.procs
      start_iperf 1 router $server_ipv4
      echo 0 > /sys/fs/cgroup/other.slice/cgroup.procs
      start_iperf 2 router $server_ipv4
      ;;
    length)
      # The IP lengths are 1,000 and 1,001.
      capping_policy 'length = "500-1000"'
      start_shaper --attach "$method"
      start_iperf 1 client $server_ipv4 --udp --bitrate 5M --length 972
      start_iperf 2 client $server_ipv4 --udp --bitrate 7M --length 973
      ;;
  esac
  measure 1
  expect_near matched "${kbits[1]}" 2000 2
  expect_near other "${kbits[2]}" 6000 2
}

# `classic` cannot see a packet's mark, interface or cgroup, and must name a method that can.
case_refuses_match() {
  local key=$1
  make_network veth
  mkdir -p /sys/fs/cgroup/backup.slice
  case $key in
    mark) capping_policy 'mark = 2' ;;
    in_dev) capping_policy 'in_dev = "lan"' ;;
    cgroup) capping_policy 'cgroup = "backup.slice"' ;;
  esac
  expect_refusal classic "$key" "--attach"
}

# Behind NAT, a host with eight flows and a host with one get equal rates, under a rule on their private addresses.
case_nat() {
  local method=$1 protocol=$3 side=src
  direction=$2
  [[ $direction == egress ]] || side=dst
  make_network veth
  masquerade
  policy << END
link = { rate = "2Mbit", nat = true, queue = "fq-codel" }
class = [{ name = "hosts", per = "$side", match = [{ $side = "10.0.1.0/24" }] }]
END
  start_shaper --attach "$method"
  start_flows 1 10.0.1.2 "$protocol" 8
  start_flows 2 10.0.1.3 "$protocol" 1
  measure 2
  expect_near eight_flows "${kbits[1]}" 1000 2
  expect_near one_flow "${kbits[2]}" 1000 2
}

# Prints the packets that the rules after the shaper have counted under a comment.
counted_after() {
  on router nft list ruleset | awk -v comment="\"$1\"" '$NF == comment { sum += $(NF - 5) } END { print sum + 0 }'
}

# Three streams wait in one queue: TCP in GSO packets and UDP, each with a mark and a priority, and UDP with neither.
# The uplink cannot be a VLAN, which itself sets the priority of what comes in.
case_keeps_marks() {
  local method=$1 uplink=$3 stream kept
  direction=$2
  make_network "$uplink"
  add_rules before '
    ip dscp cs1 meta mark set 0xfedcba98 meta priority set 1234:5678
    ip dscp cs2 meta mark set 7 meta priority set 0:3
    ip dscp cs3 meta mark set 0 meta priority set none'
  add_rules after '
    ip dscp cs1 meta mark 0xfedcba98 meta priority 1234:5678 counter accept comment "kept1"
    ip dscp cs2 meta mark 7 meta priority 0:3 counter accept comment "kept2"
    ip dscp cs3 meta mark 0 meta priority none counter accept comment "kept3"
    ip dscp { cs1, cs2, cs3 } counter accept comment "changed"'
  policy << END
link = { rate = "4Mbit", queue = "fq-codel" }
class = [{ name = "default" }]
END
  start_shaper --attach "$method"
  start_iperf 1 client $server_ipv4
  start_iperf 2 client $server_ipv4 --udp --bitrate 1M
  start_iperf 3 client $server_ipv4 --udp --bitrate 1M
  measure 1
  expect_near rate $((kbits[1] + kbits[2] + kbits[3])) 4000 2
  expect_near changed "$(counted_after changed)" 0 0
  for stream in 1 2 3; do
    kept=$(counted_after "kept$stream")
    echo "kept=$kept"
    ((kept >= 80)) || fail "too few packets of stream $stream were seen after the shaper"
  done
}

# A second after the signal all that is offered passes. It is shaped again once the shaper is back.
case_fails_open() {
  local method=$1 signal=$3
  direction=$2
  make_network veth
  plain_policy 2Mbit
  start_shaper --attach "$method"
  # 400 frames of 1,250 bytes a second
  start_iperf 1 client $server_ipv4 --udp --bitrate $((400 * 1208 * 8)) --length 1208
  measure 0.5
  expect_near before "${kbits[1]}" 2000 3
  kill "-$signal" "$shaper_pid"
  sleep 1
  measure 0.5
  expect_near open "${kbits[1]}" 4000 3
  if [[ $signal == STOP ]]; then
    kill -CONT "$shaper_pid"
  else
    start_shaper --attach "$method"
  fi
  sleep 0.5
  measure 0.5
  expect_near after "${kbits[1]}" 2000 3
}

# The card is shaped, and must not be left to finish the checksum of the TCP inside the tunnel.
case_vxlan_over_card() {
  local method=$1 driver=$2 outer_checksum=$3
  make_network vxlan "$driver" "$outer_checksum"
  on server ethtool -K lower gro off > /dev/null
  policy << END
link.rate = "8Mbit"
class = [{ name = "default" }]
END
  start_shaper --attach "$method"
  start_iperf 1 client $server_ipv4
  start_iperf 2 client $server_ipv6
  measure 1
  expect_near rate $((kbits[1] + kbits[2])) 8000 2
  expect_good_checksums
}

# Such a tunnel takes each packet's far end from its route, which a packet loses on its way through the shaper.
case_refuses_ipip_with_no_remote() {
  make_network veth
  on router ip link add multipoint up type ipip local 192.0.2.1
  shaped=multipoint
  plain_policy 4Mbit
  expect_refusal "$1" remote
}

# WireGuard has no Ethernet header. With IP packets of 120 bytes, its 14 would change each preset's rate by 9% or more.
case_charges_as_cake() {
  local preset=$1 cake_rate
  make_network wireguard
  on router tc qdisc add dev wan root cake bandwidth 500kbit besteffort "$preset"
  start_iperf 1 client $server_ipv4 --udp --bitrate 400K --length 92
  measure 1
  cake_rate=${packet_rates[1]}
  echo "cake_packets=$cake_rate"
  on router tc qdisc del dev wan root
  policy << END
link = { rate = "500kbit", overhead = "$preset" }
class = [{ name = "default" }]
END
  start_shaper
  measure 1
  expect_near packets "${packet_rates[1]}" "$cake_rate" 1
}
