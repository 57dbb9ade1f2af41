# shellcheck shell=bash
# Which cases run on which kernel. Each line that these print is a function of cases.sh or importing.sh, less `case_`, and its arguments.

# The methods that keep marks and can match on them, the best first. TCX came with Linux 6.6.
bpf_methods() {
  if [[ $1 == 6.1 ]]; then
    echo filter
  else
    echo tcx filter
  fi
}

plan_attaching() {
  local kernel=$1 best
  read -r best _ < <(bpf_methods "$kernel")
  echo "picks $best"
  [[ $best == tcx ]] || echo "refuses_tcx"
}

plan_quick() {
  local kernel=$1 method
  plan_attaching "$kernel"
  for method in $(bpf_methods "$kernel"); do
    printf '%s\n' "shares $method "{egress,ingress}" "{trunk,wireguard}
    printf '%s\n' "matches $method egress "{mark,in_dev,cgroup,length}
    printf '%s\n' "nat $method "{egress,ingress}" tcp"
    printf '%s\n' "keeps_marks $method "{egress,ingress}" macvlan"
    printf '%s\n' "fails_open $method egress "{KILL,STOP}
  done
  echo "shares classic egress vlan"
  echo "shares classic ingress wireguard"
  echo "refuses_match mark"
  printf '%s\n' "fails_open classic egress "{KILL,STOP}
}

plan_all() {
  local kernel=$1 method
  plan_attaching "$kernel"
  for method in $(bpf_methods "$kernel") classic; do
    printf '%s\n' "shares $method "{egress,ingress}" "{veth,vlan,trunk,bridge-port,bond,macvlan}
    printf '%s\n' "shares $method "{egress,ingress}" "{wireguard,ipip,sit,virtio_net,e1000e}
    printf '%s\n' "senders $method "{egress,ingress}
    printf '%s\n' "matches $method "{egress,ingress}" length"
    printf '%s\n' "nat $method "{egress,ingress}" "{tcp,udp,icmp}
    printf '%s\n' "fails_open $method "{egress,ingress}" "{KILL,STOP}
    printf '%s\n' "vxlan_over_card $method "{virtio_net,e1000e}" "{udpcsum,noudpcsum}
    echo "refuses_ipip_with_no_remote $method"
  done
  for method in $(bpf_methods "$kernel"); do
    printf '%s\n' "matches $method egress "{mark,in_dev,cgroup}
    echo "matches $method ingress mark"
    printf '%s\n' "keeps_marks $method "{egress,ingress}" "{macvlan,ipip}
  done
  printf '%s\n' "refuses_match "{mark,in_dev,cgroup}
  printf '%s\n' "charges_as_cake "{ethernet,pppoe-ptm,pppoe-vcmux}
  printf '%s\n' "imports "{fw,tos,length,flower,sfq,fq_codel,hfsc,hfsc_nested,cake,tbf,prio,mq,policers,ifb}
}
