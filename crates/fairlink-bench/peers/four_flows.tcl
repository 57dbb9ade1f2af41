# Four CBR flows of 5 Mbit/s share a 10 Mbit/s DRR link for the seconds given as the argument.
# Prints the packets that each flow delivered.
#
# Each flow has its own node and access link: DRR hashes on the source node, so flows from one
# node would share a bucket, and some would starve.

set seconds [lindex $argv 0]
set ns [new Simulator]
set router [$ns node]
set receiver [$ns node]

Queue/DRR set buckets_ 101
Queue/DRR set quantum_ 1000
Queue/DRR set blimit_ 400000
$ns simplex-link $router $receiver 10Mb 1ms DRR

set sinks {}
for {set flow 0} {$flow < 4} {incr flow} {
    set node [$ns node]
    $ns simplex-link $node $router 100Mb 1ms DropTail
    set udp [new Agent/UDP]
    set sink [new Agent/LossMonitor]
    $ns attach-agent $node $udp
    $ns attach-agent $receiver $sink
    $ns connect $udp $sink
    lappend sinks $sink

    set cbr [new Application/Traffic/CBR]
    $cbr set packetSize_ 1000
    $cbr set rate_ 5Mb
    $cbr attach-agent $udp
    $ns at 0 [list $cbr start]
}

proc finish {} {
    global sinks
    foreach sink $sinks {
        puts [$sink set npkts_]
    }
    exit 0
}
$ns at $seconds finish
$ns run
