# shellcheck shell=bash disable=SC2034 # The files that source this one use its variables.
# In the guest: three network namespaces in a row, and the kinds of link between the last two.
#
#   client lan ────────── lan router wan ────────── wan server
#   10.0.1.2 and .3     10.0.1.1   192.0.2.1       192.0.2.2
#   fd00:1::2           fd00:1::1  fd00:2::1       fd00:2::2
#
# Where `wan` is stacked on another device, that one is named `lower`.

server_ipv4=192.0.2.2
server_ipv6=fd00:2::2
# The router's device that is shaped.
shaped=wan
# The bytes that a packet has on that device besides its IP length.
header_bytes=14

# Runs a command for at most a minute. Its processes and network namespaces end with it. Its logs go in /tmp/case.
isolated() {
  rm -rf /tmp/case
  mkdir /tmp/case
  touch /tmp/case/shaper.log
  timeout --foreground --signal=KILL 60 unshare --pid --kill-child --mount-proc "$@" < /dev/null
}

# Runs a command in a namespace. `ip netns exec` would hide /sys/fs/cgroup.
on() {
  nsenter --net="/run/netns/$1" "${@:2}"
}

# Runs a command until it succeeds, for up to about five seconds.
eventually() {
  local attempt
  for ((attempt = 0; attempt < 100; attempt++)); do
    if "$@"; then
      return
    fi
    sleep 0.05
  done
  echo "this never came true: $*" >&2
  return 1
}

add_namespace() {
  ip netns add "$1"
  on "$1" sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
}

# Joins the router to another namespace by a veth pair that has one name at both ends.
add_veth() {
  local namespace=$1 name=$2
  on router ip link add "$name" up type veth peer "$name" netns "$namespace"
  on "$namespace" ip link set "$name" up
  # The router then finishes checksums in software, after the shaper, and the receiver verifies them. With the offload
  # a veth does neither. The other end keeps it, so the shaper still gets GSO packets with unfinished checksums.
  on router ethtool -K "$name" tx off > /dev/null
}

# Succeeds once both cards of a driver are in the first namespace. They return there some time after a case has ended.
find_cards() {
  local driver=$1 device
  cards=()
  for device in /sys/class/net/*; do
    if [[ $device/device/driver/module -ef /sys/module/$driver ]]; then
      cards+=("${device##*/}")
    fi
  done
  ((${#cards[@]} == 2))
}

has_carrier() {
  [[ $(on "$1" ip link show "$2") == *"state UP"* ]]
}

# Joins the router and the server by the two cards of a driver, with the offloads that work.
add_cards() {
  local driver=$1 name=$2
  eventually find_cards "$driver"
  ip link set "${cards[0]}" netns router name "$name" up
  ip link set "${cards[1]}" netns server name "$name" up
  # In place of TCP segments, QEMU 7.2's e1000e makes IPv4 fragments, and loses IPv6 packets.
  on router ethtool -K "$name" tso off > /dev/null
  on server ethtool -K "$name" tso off > /dev/null
  eventually has_carrier router "$name"
  eventually has_carrier server "$name"
}

# Adds `wan` at both ends. The arguments are those of `ip link add`.
add_wan() {
  on router ip link add wan "$@"
  on server ip link add wan "$@"
}

address_lower() {
  on router ip address add 198.51.100.1/24 dev lower
  on server ip address add 198.51.100.2/24 dev lower
}

# Adds `wan` as a tunnel between the two ends of `lower`. The arguments are its type and options.
add_tunnel() {
  address_lower
  on router ip link add wan type "$@" local 198.51.100.1 remote 198.51.100.2 tos inherit
  on server ip link add wan type "$@" local 198.51.100.2 remote 198.51.100.1 tos inherit
}

add_wireguard() {
  address_lower
  add_wan type wireguard
  (umask 077 && wg genkey > /tmp/case/router.key && wg genkey > /tmp/case/server.key)
  on router wg set wan listen-port 51820 private-key /tmp/case/router.key \
    peer "$(wg pubkey < /tmp/case/server.key)" endpoint 198.51.100.2:51820 allowed-ips 0.0.0.0/0,::/0
  on server wg set wan listen-port 51820 private-key /tmp/case/server.key \
    peer "$(wg pubkey < /tmp/case/router.key)" endpoint 198.51.100.1:51820 allowed-ips 0.0.0.0/0,::/0
}

# Makes `lower` a port of `wan` at both ends.
enslave_lower() {
  local end
  for end in router server; do
    on "$end" ip link set lower down
    on "$end" ip link set lower master wan
    on "$end" ip link set lower up
  done
}

add_uplink() {
  local kind=$1
  case $kind in
    veth) add_veth server wan ;;
    virtio_net | e1000e) add_cards "$kind" wan ;;
    vxlan) add_cards "$2" lower ;;
    *) add_veth server lower ;;
  esac
  case $kind in
    vlan | trunk) add_wan link lower type vlan id 7 ;;
    macvlan) add_wan link lower type macvlan ;;
    bridge-port) add_wan type bridge ;;
    bond) add_wan type bond mode active-backup ;;
    wireguard) add_wireguard ;;
    ipip) add_tunnel ipip ;;
    sit) add_tunnel sit mode any ;;
    vxlan) add_tunnel vxlan id 7 dstport 4789 dev lower "$3" ;;
  esac
  case $kind in
    bridge-port | bond) enslave_lower ;;
  esac
  case $kind in
    bridge-port) shaped=lower ;;
    trunk) shaped=lower header_bytes=18 ;;
    vxlan) shaped=lower header_bytes=64 ;;
    wireguard | ipip | sit) header_bytes=0 ;;
  esac
}

# Makes the network, with an uplink of this kind. `vxlan` also takes the cards' driver, and `udpcsum` or `noudpcsum`.
make_network() {
  mount -t tmpfs run /run
  # A connection that outlived its process would keep its namespace, and the card in that, from the next case.
  sysctl -qw net.ipv4.tcp_max_orphans=0
  add_namespace client
  add_namespace router
  add_namespace server
  add_veth client lan
  add_uplink "$@"
  on client ip -batch - << END
address add 10.0.1.2/24 dev lan
address add 10.0.1.3/24 dev lan
address add fd00:1::2/64 dev lan
route add default via 10.0.1.1
route add default via fd00:1::1
END
  on router ip -batch - << END
link set wan up
address add 10.0.1.1/24 dev lan
address add fd00:1::1/64 dev lan
address add 192.0.2.1/24 dev wan
address add fd00:2::1/64 dev wan nodad
END
  # With a default route, a tunnel's own packets would loop through it once `lower` has gone.
  on server ip -batch - << END
link set wan up
address add $server_ipv4/24 dev wan
address add $server_ipv6/64 dev wan nodad
route add 10.0.0.0/16 via 192.0.2.1
route add fd00:1::/64 via fd00:2::1
END
  # The server then counts packets as they were on the link.
  on server ethtool -K wan gro off > /dev/null
  eventually on client ping -qc 1 -W 0.2 $server_ipv4 > /dev/null
}

# Adds a second client, `guest`, which reaches the router by an interface of that name.
add_guest() {
  add_namespace guest
  add_veth guest guest
  on router ip address add 10.0.2.1/24 dev guest
  on guest ip address add 10.0.2.2/24 dev guest
  on guest ip route add default via 10.0.2.1
}

# Hides the clients behind the router's address. The server loses its route to them, so nothing works without the NAT.
masquerade() {
  on server ip route del 10.0.0.0/16
  on router nft -f - << END
table ip nat {
  chain postrouting {
    type nat hook postrouting priority srcnat
    oifname wan masquerade
  }
}
END
}
