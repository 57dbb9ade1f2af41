#!/bin/sh
# An init script. Calls borrow first, then the two office classes, and backups last.
DEV=wan0
LINK=12000 # kbit/s

# A class, its rate and ceil in percent of the link, and its prio
leaf() {
  tc class add dev $DEV parent 1:1 classid "1:$1" htb \
    rate "$((LINK * $2 / 100))kbit" ceil "$((LINK * $3 / 100))kbit" prio "$4"
  tc qdisc add dev $DEV parent "1:$1" pfifo limit 200
}

start() {
  tc qdisc add dev $DEV root handle 1: htb default 40
  tc class add dev $DEV parent 1: classid 1:1 htb rate ${LINK}kbit
  leaf 10 10 30 0
  leaf 20 20 100 1
  leaf 30 10 100 1
  leaf 40 5 100 7

  # The filter of prio 1 goes first, though it is added last.
  tc filter add dev $DEV parent 1: protocol ip prio 2 u32 match ip dst 10.9.0.0/27 flowid 1:10
  tc filter add dev $DEV parent 1: protocol ip prio 1 u32 match ip dport 5020 0xffff flowid 1:20
  tc filter add dev $DEV parent 1: protocol ip prio 1 u32 match ip dport 5030 0xffff flowid 1:30
}

stop() {
  tc qdisc del dev $DEV root
}

case "$1" in
  start) start ;;
  stop) stop ;;
  restart) stop; start ;;
  *) echo "Usage: $0 start|stop|restart" >&2; exit 2 ;;
esac
