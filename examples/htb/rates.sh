#!/bin/sh
# Three departments on 16 Mbit/s. With no quantum given, spare capacity follows their rates.
DEV=wan0

tc qdisc del dev $DEV root 2>/dev/null
tc qdisc add dev $DEV root handle 1: htb default 30 r2q 50

tc class add dev $DEV parent 1: classid 1:1 htb rate 16mbit
tc class add dev $DEV parent 1:1 classid 1:10 htb rate 4mbit ceil 16mbit
tc class add dev $DEV parent 1:1 classid 1:20 htb rate 2mbit ceil 12mbit
tc class add dev $DEV parent 1:1 classid 1:30 htb rate 1mbit ceil 16mbit

tc filter add dev $DEV parent 1: protocol ip prio 1 u32 match ip dst 10.9.0.10 flowid 1:10
tc filter add dev $DEV parent 1: protocol ip prio 1 u32 match ip dst 10.9.0.20 flowid 1:20
