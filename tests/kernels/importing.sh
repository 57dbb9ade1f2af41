# shellcheck shell=bash
# In the guest: set-ups of tc, and the case that compares each with the shaper under what `import tc --running` makes of it.
#
# Stream N is UDP to the server's port 500N, and offers more than any set-up lets it have.
# shellcheck source=tests/kernels/traffic.sh
source ./traffic.sh

# The rate of every set-up, in kbit/s. A difference is measured as a part of it.
import_link_kbits=4000

# Runs the commands on standard input for the router's `wan`. Each lacks its `add dev wan`.
add_to_wan() {
  sed -E 's/^([a-z]+) /\1 add dev wan /' | on router tc -batch -
}

# Three leaves with floors of 2, 1 and 0.2 Mbit/s. What matches nothing goes to the last.
add_htb() {
  add_to_wan << END
qdisc root handle 1: htb default 30
class parent 1: classid 1:1 htb rate 4mbit
class parent 1:1 classid 1:10 htb rate 2mbit ceil 4mbit quantum 1600
class parent 1:1 classid 1:20 htb rate 1mbit ceil 4mbit quantum 3200
class parent 1:1 classid 1:30 htb rate 200kbit ceil 4mbit quantum 1600
END
}

set_up_fw() {
  add_htb
  add_to_wan << END
filter parent 1: protocol ip prio 1 handle 7 fw flowid 1:10
filter parent 1: protocol ip prio 2 handle 0x100/0xff00 fw flowid 1:20
END
  on router nft -f - << END
table ip marks {
  chain postrouting {
    type filter hook postrouting priority mangle
    udp dport 5001 meta mark set 7
    udp dport 5002 meta mark set 0x103
  }
}
END
}

set_up_tos() {
  add_htb
  add_to_wan << END
filter parent 1: protocol ip prio 1 u32 match ip tos 0x10 0xff flowid 1:10
filter parent 1: protocol ip prio 1 u32 match ip tos 0xb8 0xff flowid 1:20
END
}

set_up_length() {
  add_htb
  add_to_wan << END
filter parent 1: protocol ip prio 1 u32 match u8 0x05 0x0f at 0 match u16 0 0xfc00 at 2 flowid 1:10
filter parent 1: protocol ip prio 1 u32 match u16 0x0400 0xff00 at 2 flowid 1:20
END
}

set_up_flower() {
  add_htb
  add_to_wan << END
filter parent 1: protocol ip prio 1 flower ip_proto udp dst_port 4990-5001 classid 1:10
filter parent 1: protocol ip prio 2 flower src_ip 10.0.1.2 ip_tos 0xb8/0xfc classid 1:20
END
}

# The second and third streams share a leaf that has this qdisc.
add_leaf_queue() {
  add_htb
  add_to_wan << END
qdisc parent 1:20 $1
filter parent 1: protocol ip prio 1 u32 match ip dport 5001 0xffff flowid 1:10
filter parent 1: protocol ip prio 1 u32 match ip dport 5002 0xfffe flowid 1:20
END
}

set_up_sfq() {
  add_leaf_queue sfq
}

set_up_fq_codel() {
  add_leaf_queue "fq_codel limit 200"
}

# The first leaf's `rt` is below its share by `ls`, the second's is above it, and the third has none.
set_up_hfsc() {
  add_to_wan << END
qdisc root handle 1: hfsc default 30
class parent 1: classid 1:1 hfsc ls rate 4mbit ul rate 4mbit
class parent 1:1 classid 1:10 hfsc rt rate 500kbit ls rate 3mbit
class parent 1:1 classid 1:20 hfsc rt rate 1200kbit ls rate 500kbit
class parent 1:1 classid 1:30 hfsc ls rate 1mbit
filter parent 1: protocol ip prio 1 u32 match ip dport 5001 0xffff flowid 1:10
filter parent 1: protocol ip prio 1 u32 match ip dport 5002 0xffff flowid 1:20
END
}

# It has an inner class with a cap and filters of its own.
set_up_hfsc_nested() {
  add_to_wan << END
qdisc root handle 1: hfsc default 30
class parent 1: classid 1:1 hfsc sc rate 4mbit ul rate 4mbit
class parent 1:1 classid 1:2 hfsc ls rate 3mbit ul rate 2400kbit
class parent 1:2 classid 1:10 hfsc sc rate 1mbit
class parent 1:2 classid 1:20 hfsc sc rate 500kbit
class parent 1:1 classid 1:30 hfsc ls rate 1mbit
filter parent 1: protocol ip prio 1 u32 match ip src 10.0.1.2 flowid 1:2
filter parent 1:2 protocol ip prio 1 u32 match ip dport 5001 0xffff flowid 1:10
filter parent 1:2 protocol ip prio 1 u32 match ip dport 5002 0xffff flowid 1:20
END
}

set_up_cake() {
  add_to_wan <<< "qdisc root cake bandwidth 4mbit besteffort dual-srchost nat pppoe-vcmux"
}

set_up_tbf() {
  add_to_wan << END
qdisc root handle 1: tbf rate 4mbit burst 8k latency 50ms overhead 40
qdisc parent 1: fq_codel limit 200
END
}

# The first stream is in the first band by its TOS byte, and the third in the last by a filter.
set_up_prio() {
  add_to_wan << END
qdisc root handle 1: htb default 1
class parent 1: classid 1:1 htb rate 4mbit
qdisc parent 1:1 handle 2: prio
qdisc parent 2:1 tbf rate 1mbit burst 3k latency 50ms
filter parent 2: protocol ip u32 match ip dport 5003 0xffff flowid 2:3
END
}

# Each stream is steered to a queue of its own, whose HTB has a filter for it.
set_up_mq() {
  local stream rates=([1]=2200kbit 1200kbit 600kbit)
  add_to_wan <<< $'qdisc root handle 7fff: mq\nqdisc clsact'
  for stream in 1 2 3; do
    add_to_wan << END
qdisc parent 7fff:$stream handle $stream: htb default 1
class parent $stream: classid $stream:1 htb rate ${rates[stream]}
filter parent $stream: protocol ip u32 match ip dport 500$stream 0xffff flowid $stream:1
filter egress protocol ip u32 match ip dport 500$stream 0xffff action skbedit queue_mapping $((stream - 1))
END
  done
}

set_up_policers() {
  add_to_wan << END
qdisc ingress
filter parent ffff: protocol ip prio 1 u32 match ip sport 5001 0xffff police rate 2mbit burst 20k drop flowid :1
filter parent ffff: protocol ip prio 2 flower ip_proto udp src_port 5002 action police rate 1200kbit burst 20k drop
filter parent ffff: prio 3 matchall action police rate 800kbit burst 20k
END
}

set_up_ifb() {
  on router ip link add incoming up type ifb
  on router tc qdisc add dev incoming root cake bandwidth 4mbit besteffort dual-dsthost docsis
  add_to_wan << END
qdisc ingress
filter parent ffff: matchall action mirred egress redirect dev incoming
END
}

# Starts a stream from one of the client's addresses, with this TOS byte and so many bytes in each datagram.
start_import_stream() {
  local stream=$1 source=$2 tos=$3 length=$4
  start_iperf "$stream" client "$server_ipv4" --bind "$source" --udp --bitrate 4500k --length "$length" --tos "$tos"
  # Its DSCP is not the one by which a stream is usually counted.
  on "$(receiver)" nft add rule inet streams input udp sport "500$stream" counter name "stream$stream"
  on "$(receiver)" nft add rule inet streams input udp dport "500$stream" counter name "stream$stream"
}

# The kernel and the shaper must give each stream the same rate, within 2% of the link.
case_imports() {
  local name=$1 uplink=veth kernel_kbits stream difference
  [[ $name != mq ]] || uplink=bond
  [[ $name != policers && $name != ifb ]] || direction=ingress
  make_network $uplink
  # A connection that began before the NAT would not be translated.
  [[ $name != cake ]] || masquerade
  start_import_stream 1 10.0.1.2 0x10 900
  start_import_stream 2 10.0.1.2 0xb8 1200
  start_import_stream 3 10.0.1.3 0 1400
  eventually all_streams_arrive

  "set_up_$name"
  on router fairlink import tc --running --dev wan --direction "$direction" 2> /tmp/case/import.log | policy
  sleep 1
  measure 3
  kernel_kbits=("${kbits[@]}")

  on router tc qdisc del dev wan root 2> /dev/null || true
  on router tc qdisc del dev wan ingress 2> /dev/null || on router tc qdisc del dev wan clsact 2> /dev/null || true
  # shellcheck disable=SC2119 # It has its defaults.
  start_shaper
  sleep 1
  measure 3
  echo "kernel=${kernel_kbits[*]} shaper=${kbits[*]}"
  for stream in 1 2 3; do
    difference=$((kbits[stream] - kernel_kbits[stream - 1]))
    if ((${difference#-} * 50 > import_link_kbits)); then
      echo "stream $stream differs by $difference kbit/s, which is over 2% of the link" >&2
      bad_figures=$((bad_figures + 1))
    fi
  done
}
