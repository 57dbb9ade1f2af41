#!/bin/sh
# Rates that add up to more than their parent's ceil. HTB lets them; in a policy the cap holds.
DEV=wan0

tc qdisc add dev $DEV root handle 1: htb default 20
tc class add dev $DEV parent 1: classid 1:1 htb rate 10mbit
tc class add dev $DEV parent 1:1 classid 1:10 htb rate 9mbit ceil 10mbit
tc class add dev $DEV parent 1:1 classid 1:20 htb rate 6mbit ceil 10mbit

tc filter add dev $DEV parent 1: protocol ip prio 1 u32 match ip dst 10.9.0.10 flowid 1:10
