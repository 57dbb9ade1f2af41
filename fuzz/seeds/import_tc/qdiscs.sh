IFS=,; declare -i R=8; while getopts r: o; do R=$OPTARG; done
tc qdisc add dev d root handle 1: hfsc default 2
tc class add dev d parent 1: classid 1:1 hfsc rt rate 1mbit ls rate 3mbit ul rate ${R}mbit
tc class add dev d parent 1: classid 1:2 hfsc sc rate 2mbit
tc qdisc add dev d parent 1:1 handle 2: prio bands 3
tc qdisc add dev d parent 2:1 tbf rate 1mbit burst 9k latency 50ms
tc qdisc add dev d parent 1:2 cake bandwidth 2mbit dual-srchost nat docsis
tc filter add dev d parent 1: handle 7/0xff fw flowid 1:1
tc filter add dev d parent 1: protocol ip flower ip_proto udp dst_port 53 classid 1:1
tc qdisc add dev d ingress
tc filter add dev d parent ffff: u32 match u32 0 0 police rate 4mbit burst 10k drop
