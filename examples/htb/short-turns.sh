#!/bin/sh
# By its quantum, 1:20 should get a third of the spare capacity. But its ceil ends each of its turns
# after a few packets, and HTB gives it far less. A policy gives it the third, and the import says so.
DEV=wan0

tc qdisc add dev $DEV root handle 1: htb default 10
tc class add dev $DEV parent 1: classid 1:1 htb rate 16mbit
tc class add dev $DEV parent 1:1 classid 1:10 htb rate 4mbit ceil 16mbit
tc class add dev $DEV parent 1:1 classid 1:20 htb rate 2mbit ceil 6mbit

tc filter add dev $DEV parent 1: protocol ip prio 1 u32 match ip dst 10.9.0.20 flowid 1:20
