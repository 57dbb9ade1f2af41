#!/bin/bash
# A gateway: wan0 shapes what leaves, and ifb0 what arrives.
TC=${TC:-/sbin/tc}
WAN=wan0 IFB="ifb0"
UP=$((20 * 1000))
FILTER="$TC filter add dev $WAN parent 1:"

$TC qdisc del dev $WAN root 2>/dev/null || true
$TC qdisc add dev $WAN root handle 1: htb default 30 r2q 20
$TC class add dev $WAN parent 1: classid 1:1 htb rate ${UP}kbit
$TC class add dev $WAN parent 1:1 classid 1:10 htb rate 2mbit ceil 1mbps prio 0 cburst 64k
$TC class add dev $WAN parent 1:1 classid 1:2 htb rate 12mbit \
    ceil ${UP}kbit # the office
$TC class add dev $WAN parent 1:2 classid 1:2a htb rate 8mbit ceil 20mbit prio 1 quantum 3000
$TC class add dev $WAN parent 1:2 classid 1:2b htb rate 4mbit ceil 20mbit prio 1
$TC class add dev $WAN parent 1:1 classid 1:30 htb rate 1mbit ceil 20mbit prio 7
$TC qdisc add dev $WAN parent 1:10 handle 10: pfifo limit 50
$TC qdisc add dev $WAN parent 1:2a bfifo limit 30k

$FILTER protocol ip prio 5 handle 2: u32 divisor 256
$FILTER protocol ip prio 5 u32 match ip src 10.0.1.0/24 hashkey mask 0xff at 12 link 2:
$FILTER protocol ip prio 5 u32 ht 2:7b: match u32 0 0 flowid 1:2b
$FILTER protocol ip prio 5 u32 ht 2: sample ip src 10.0.1.9/32 match ip dport 22 0xffff flowid 1:10
$FILTER protocol ip prio 5 u32 match ip src 10.0/16 flowid 1:2a
$FILTER protocol ip prio 1 u32 match ip protocol 17 0xff match ip dport 5060 0xfffe flowid 1:10
$FILTER protocol ip prio 1 u32 match ip tos 0xb8 0xfc flowid 1:10
$FILTER protocol ip prio 1 u32 match ip protocol 6 0xff match u8 0x10 0xff at 33 flowid 1:10
$FILTER protocol ipv6 prio 2 u32 match ip6 src 2001:db8:1::/48 match ip6 dport 443 0xffff flowid 1:2b

$TC qdisc add dev $WAN handle ffff: ingress
$TC filter add dev $WAN parent ffff: protocol all u32 match u32 0 0 action mirred egress redirect dev $IFB
$TC qdisc add dev $IFB root handle 2: stab overhead 18 mpu 64 linklayer atm htb default 1
$TC class add dev $IFB parent 2: classid 2:1 htb rate 80mbit
