#!/bin/sh
# Two sites with two customers each. The second site has a cap, and its priorities stay inside it.
DEV=wan0

tc -batch - <<END
qdisc add dev $DEV root handle 1: htb default 22
class add dev $DEV parent 1: classid 1:1 htb rate 20mbit

class add dev $DEV parent 1:1 classid 1:2 htb rate 12mbit ceil 20mbit
class add dev $DEV parent 1:2 classid 1:11 htb rate 6mbit ceil 20mbit
class add dev $DEV parent 1:2 classid 1:12 htb rate 2mbit ceil 9mbit cburst 32k

class add dev $DEV parent 1:1 classid 1:3 htb rate 6mbit ceil 6mbit
class add dev $DEV parent 1:3 classid 1:21 htb rate 1mbit ceil 4mbit prio 1
class add dev $DEV parent 1:3 classid 1:22 htb rate 1mbit ceil 6mbit prio 2

filter add dev $DEV parent 1: protocol ip u32 match ip dst 10.9.0.11 flowid 1:11
filter add dev $DEV parent 1: protocol ip u32 match ip dst 10.9.0.12 flowid 1:12
filter add dev $DEV parent 1: protocol ip u32 match ip dst 10.9.0.21 flowid 1:21
END
