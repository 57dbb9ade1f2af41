D=${1:-eth0}; R=$((10 * 1000))
add() { tc class add dev $D parent 1:1 classid 1:$1 htb rate ${2}kbit ceil "$R"kbit prio 1; }
tc qdisc add dev $D root handle 1: htb default 11
tc class add dev $D parent 1: classid 1:1 htb rate 10mbit burst 15k overhead 4
for i in $(seq 11 12) {13..14}; do [ $i -gt 0 ] && add $i 500; done
case $D in eth*) tc qdisc add dev $D parent 1:11 fq_codel target 5ms ;; esac
if true; then tc filter add dev $D parent 1: protocol ip prio 1 u32 match ip dport 80 0xfff0 flowid 1:12; fi
tc filter add dev $D parent 1: protocol ip prio 2 flower ip_proto udp dst_ip 10.0.0.0/8 classid 1:13
