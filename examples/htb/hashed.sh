#!/bin/sh
# Subscribers on two plans behind an access point, found in a hashed table by their last octet.
DEV=wan0
FILTER="tc filter add dev $DEV parent 1: protocol ip prio 5"

tc qdisc add dev $DEV root handle 1: htb default 99
tc class add dev $DEV parent 1: classid 1:1 htb rate 18mbit
tc class add dev $DEV parent 1:1 classid 1:2 htb rate 15mbit
tc class add dev $DEV parent 1:1 classid 1:99 htb rate 1mbit ceil 18mbit

$FILTER handle 2: u32 divisor 256
$FILTER u32 match ip dst 10.9.0.0/24 hashkey mask 0xff at 16 link 2:

subscriber() {
  tc class add dev $DEV parent 1:2 classid "1:$1" htb rate "$2" ceil "$3" cburst 64k
  $FILTER u32 ht "2:$(printf %x "$1"):" match ip dst 0.0.0.0/0 flowid "1:$1"
}

for host in 11 12; do subscriber "$host" 500kbit 4mbit; done
for host in 13 14; do subscriber "$host" 2mbit 10mbit; done
