#!/bin/sh
# Two tenants, each with an urgent and a bulk class. HTB lends the link's spare capacity to the
# leaves by their own priorities, whichever tenant they are in. A policy cannot, and the import says so.
DEV=wan0

tc qdisc add dev $DEV root handle 1: htb default 22
tc class add dev $DEV parent 1: classid 1:1 htb rate 16mbit

for tenant in 1 2; do
  tc class add dev $DEV parent 1:1 classid "1:${tenant}0" htb rate 4mbit ceil 16mbit
  tc class add dev $DEV parent "1:${tenant}0" classid "1:${tenant}1" htb rate 2mbit ceil 16mbit prio 0
  tc class add dev $DEV parent "1:${tenant}0" classid "1:${tenant}2" htb rate 2mbit ceil 16mbit prio 1
done

for class in 11 12 21; do
  tc filter add dev $DEV parent 1: protocol ip prio 1 u32 match ip dst "10.9.0.$class" flowid "1:$class"
done
