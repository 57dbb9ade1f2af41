#!/bin/sh
# Unequal rates that borrow alike. With r2q 1, HTB clamps the quanta of 1:10 and 1:20 to 200,000 bytes.
DEV=wan0
CLASS="tc class add dev $DEV parent 1:1"

tc qdisc add dev $DEV root handle 1: htb default 30 r2q 1
tc class add dev $DEV parent 1: classid 1:1 htb rate 2500kbps

$CLASS classid 1:10 htb rate 8mbit ceil 20mbit
$CLASS classid 1:20 htb rate 2mbit ceil 20mbit
$CLASS classid 1:30 htb rate 1mbit ceil 20mbit quantum 50000

for class in 10 20; do
  tc filter add dev $DEV parent 1: protocol ip prio 1 u32 \
    match ip protocol 17 0xff match ip dport $((5000 + class)) 0xffff flowid "1:$class"
done
