# shellcheck shell=bash disable=SC2034 # The files that source this one use its variables.
# In the guest: starting the shaper and traffic, and measuring what arrives.
#
# Traffic comes in numbered streams. Stream N has the server's port 500N and the DSCP csN, by which its receiver counts it.
# shellcheck source=tests/kernels/network.sh
source ./network.sh

# `egress` is from the client to the server, and `ingress` the other way.
direction=egress
streams=()
# What `measure` found for each stream: kbit/s on the shaped device, and packets a second.
kbits=()
packet_rates=()
bad_figures=0

fail() {
  echo "$*" >&2
  exit 1
}

receiver() {
  if [[ $direction == egress ]]; then
    echo server
  else
    echo client
  fi
}

# Saves the policy that is on standard input.
policy() {
  cat > /tmp/case/policy.toml
}

# Starts the shaper in the background, with these further arguments.
spawn_shaper() {
  local policy_arguments=(/tmp/case/policy.toml)
  [[ $direction == egress ]] || policy_arguments=(--ingress /tmp/case/policy.toml)
  : > /tmp/case/shaper.log
  # Not by `on`, whose subshell would take the signals that are meant for the shaper.
  nsenter --net=/run/netns/router fairlink shape "${policy_arguments[@]}" --dev "$shaped" "$@" &>> /tmp/case/shaper.log &
  shaper_pid=$!
}

shaper_said() {
  [[ $(< /tmp/case/shaper.log) == *"$1"* ]]
}

shaper_has_ended() {
  ! kill -0 "$shaper_pid" 2> /dev/null
}

shaper_has_decided() {
  shaper_said ": shaping " || shaper_has_ended
}

start_shaper() {
  spawn_shaper "$@"
  eventually shaper_has_decided
  shaper_said ": shaping $direction" || fail "the shaper did not start"
}

# Starts the shaper by a method. It must exit with the status of bad input, and say each of the other arguments.
expect_refusal() {
  local method=$1 status=0 words
  shift
  spawn_shaper --attach "$method"
  eventually shaper_has_decided
  shaper_has_ended || fail "the shaper started"
  wait "$shaper_pid" || status=$?
  ((status == 2)) || fail "the shaper's exit status is $status"
  for words in "$@"; do
    shaper_said "$words" || fail "the refusal does not say \"$words\""
  done
  echo "refused, naming ${*@Q}"
}

count_stream() {
  local stream=$1
  streams+=("$stream")
  on "$(receiver)" nft -f - << END
table inet streams {
  counter stream$stream {}
  chain input {
    type filter hook input priority filter
    iifname lower accept comment "A tunnel's packets are counted once, without its headers."
    ip dscp cs$stream counter name stream$stream
    ip6 dscp cs$stream counter name stream$stream
  }
}
END
}

is_listening() {
  on server grep -q ":$(printf %04X "$1") 0*:0000 0A" /proc/net/tcp /proc/net/tcp6
}

# Starts a stream of iperf3 between a namespace and an address of the server. Further arguments go to iperf3.
start_iperf() {
  local stream=$1 namespace=$2 address=$3
  shift 3
  local options=(--port "500$stream" --interval 0)
  count_stream "$stream"
  # On a socket for both versions of IP, the server would not set the DSCP of IPv4.
  on server iperf3 --server --bind "$address" "${options[@]}" > /dev/null 2>> /tmp/case/traffic.log &
  eventually is_listening "500$stream"
  [[ $direction == egress ]] || options+=(--reverse)
  on "$namespace" iperf3 --client "$address" --time 60 --tos $((stream * 32)) "${options[@]}" "$@" \
    > /dev/null 2>> /tmp/case/traffic.log &
}

# Starts a stream of so many flows from one of the client's addresses. A flow of UDP or ICMP offers about 2 Mbit/s.
start_flows() {
  local stream=$1 source=$2 protocol=$3 flows=$4 flow
  case $protocol in
    tcp) start_iperf "$stream" client $server_ipv4 --bind "$source" --parallel "$flows" ;;
    udp) start_iperf "$stream" client $server_ipv4 --bind "$source" --parallel "$flows" --udp --bitrate 2M --length 1400 ;;
    icmp)
      count_stream "$stream"
      for ((flow = 0; flow < flows; flow++)); do
        on client ping -q -I "$source" -Q $((stream * 32)) -i 0.005 -s 1400 -w 60 $server_ipv4 \
          > /dev/null 2>> /tmp/case/traffic.log &
      done
      ;;
  esac
}

# Sets `packets` and `bytes`, by stream, and `read_at` in microseconds.
read_counters() {
  local listing stream
  listing=$(on "$(receiver)" nft list counters)
  read_at=${EPOCHREALTIME/./}
  for stream in "${streams[@]}"; do
    [[ $listing =~ stream$stream\ \{[[:space:]]*packets\ ([0-9]+)\ bytes\ ([0-9]+) ]]
    packets[stream]=${BASH_REMATCH[1]}
    bytes[stream]=$((BASH_REMATCH[2] + BASH_REMATCH[1] * header_bytes))
  done
}

all_streams_arrive() {
  local stream
  read_counters
  for stream in "${streams[@]}"; do
    ((packets[stream] >= 20)) || return 1
  done
}

# Waits until every stream has settled, and measures for so many seconds.
measure() {
  local seconds=$1 stream began packets_before=() bytes_before=()
  eventually all_streams_arrive
  sleep 0.3
  read_counters
  began=$read_at
  for stream in "${streams[@]}"; do
    packets_before[stream]=${packets[stream]}
    bytes_before[stream]=${bytes[stream]}
  done
  sleep "$seconds"
  read_counters
  for stream in "${streams[@]}"; do
    kbits[stream]=$(((bytes[stream] - bytes_before[stream]) * 8000 / (read_at - began)))
    packet_rates[stream]=$(((packets[stream] - packets_before[stream]) * 1000000 / (read_at - began)))
  done
}

# Prints a figure. The case goes on, but will fail, unless that is within so many percent of what is expected.
expect_near() {
  local name=$1 actual=$2 expected=$3 percent=$4
  echo "$name=$actual"
  if ((actual * 100 < expected * (100 - percent) || actual * 100 > expected * (100 + percent))); then
    echo "$name is $actual, which is not within $percent% of $expected" >&2
    bad_figures=$((bad_figures + 1))
  fi
}

expect_good_checksums() {
  local errors
  # InCsumErrors is the last column, and counts IPv6 too.
  errors=$(on "$(receiver)" cat /proc/net/snmp | awk '$1 == "Tcp:" { last = $NF } END { print last }')
  expect_near bad_checksums "$errors" 0 0
}
