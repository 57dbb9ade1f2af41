//! `import tc`: following a shell script.

use std::process::Command;

use crate::importing_results::{HTB, Import, run_tc, sample, tc};
use crate::sandbox::{Run, Sandbox};

const SHELL: &str = r#"
: ${DEV:=d}; readonly LINK=20 UNIT='mbit'   # a comment with ' and "
export CLASS="tc class add dev $DEV" EMPTY=
hosts=(10.0.0.1 "10.0.0.2"
       10.0.0.3)
declare -i half=LINK/2
leaf() {
  local id=$1 rate=${2:-1}; shift 2
  $CLASS parent 1:1 classid 1:$id htb rate "${rate}$UNIT" ceil $[LINK]$UNIT "$@" $EMPTY 2>/dev/null
}
function route { tc filter add dev "$DEV" protocol ip prio 1 u32 match ip dst "$1" flowid "1:$2"; }
start()
{
  tc qdisc add dev $DEV root handle 1: htb default 10 &&
    $CLASS parent 1: classid 1:1 htb \
      rate $(( (LINK + 2**2) * 3 / 4 ))$UNIT || exit 1
  leaf 10 "" prio `expr 1 + 2 \* 3`
  for n in $(seq 1 2) {3..4}; do
    [ "$n" -eq 2 ] && continue
    if [[ $n == 3 || -z $DEV ]]; then leaf 2$n 2 prio 1; elif ! test $n -gt 1; then leaf 2$n 1; else leaf 2$n 3; fi
  done
  for ((i = 0; i < ${#hosts[@]}; i++)); do
    id=$(printf '%02x' $((i + 58)))
    leaf $id 1 quantum $((i ? 3000 : half << 8)); route ${hosts[i]} $id
  done
  i=0
  while true; do
    let i+=1; ((i > 2)) && break
    net=10.$i.0.9; route ${net%.*}.0/24 2$((2 * i - 1))
  done
  id=10; (id=21); x=$(id=23; echo 10.7.0.0/16); route $x $id
  for plan in gold:4 tin:5; do
    case ${plan%%:*} in
      (silver | go*) eval "leaf 4${plan#*:} 1 prio 2" ;;
      *) leaf 4${plan#*:} 1
    esac
  done
}
case "$1" in
  stop) tc qdisc del dev $DEV root ;;
  start) start; exit 0 ;;
esac
tc qdisc del dev $DEV root
"#;

#[test]
fn a_script_gives_what_bash_would_give_tc() {
    let script = format!("tc() {{ echo \"$@\"; }}{SHELL}");
    let commands =
        Run::of(Command::new("bash").args(["-c", &script, "script", "start"]).env_remove("DEV")).ok().out;
    assert_eq!(commands.lines().count(), 17, "{commands}");
    assert_eq!(tc(SHELL).warns(&[]).body(), tc(&commands).body());
}

#[test]
fn tc_is_found_however_it_is_called() {
    let plain = tc(HTB).body();
    let callers = [
        "sudo -E /sbin/tc",
        "$(which tc)",
        "\"$TC\"",
        "$SUDO tc",
        "ip netns exec a tc",
        "LANG=C tc -s -n a",
        "",
    ];
    for caller in callers {
        assert_eq!(tc(&HTB.replace("tc ", &format!("{caller} "))).warns(&[]).body(), plain, "{caller}");
    }
    let batch = HTB.replace("tc ", "");
    let scripts = [
        HTB.replace("qdisc add", "q a").replace("class add", "cl repl").replace("default", "def"),
        format!("D=d\ntc -force -batch - <<-END\n{}\tEND\n", batch.replace("dev d", "dev $D \\\n")),
        format!("cat <<'END' | tc -b -\n# all of it\n{batch}END\n"),
        format!("{{\n{}}} | sudo tc -batch -", HTB.replace("tc ", "echo ")),
        format!("start() {{\n{HTB}}}"),
        format!("run() {{ \"$@\"; }}\n{}", HTB.replace("tc ", "run tc ")),
        HTB.replace("10mbit", "$(echo '(50 + 1) / 5' | bc)mbit"),
        format!(
            "if [ \"$1\" = stop ]; then exit; fi\n[ -x /sbin/tc ] || exit 1\n{}",
            HTB.replace("dev d", "dev $2")
        ),
    ];
    for script in scripts {
        assert_eq!(tc(&script).warns(&[]).body(), plain, "{script}");
    }
}

#[test]
fn nothing_is_run_and_what_cannot_be_followed_is_listed() {
    let script = format!(
        "{HTB}. ./site.conf
        RATE=$(touch ran; cat /etc/rate)
        tc class add dev d parent 1:1 classid 1:20 htb rate $RATE
        if [ -f /etc/night ]; then
          tc class change dev d classid 1:10 htb rate 5mbit; CEIL=3mbit
        fi
        tc class add dev d parent 1:1 classid 1:21 htb rate 1mbit ceil $CEIL
        while read id; do tc class add dev d parent 1:1 classid 1:$id htb rate 1mbit; done < ids
        iptables -t mangle -A POSTROUTING -j CLASSIFY --set-class 1:10
        tc -batch more.tc
        awk -f plans.awk | tc -batch -
        ./more.sh > ran
        night() {{ tc class change dev d classid 1:10 htb rate 2mbit; }}"
    );
    let sandbox = Sandbox::new("");
    let import = Import::of(sandbox.write("in", script).run("import tc in"));
    import.warns(&[
        (5, "`./site.conf` is not read"),
        (7, "`$RATE`"),
        (9, "only running line 8"),
        (11, "`$CEIL`"),
        (12, "only running line 12"),
        (13, "`iptables`"),
        (14, "batch file is not read"),
        (15, "what a program writes"),
        (16, "`more.sh` is not run"),
        (17, "starting the script does not"),
    ]);
    assert_eq!(import.body(), tc(HTB).body());
    assert!(!sandbox.path("ran").exists());
}

#[test]
fn a_tree_is_not_built_without_a_parent_whose_rate_is_unknown() {
    run_tc(HTB.replace("10mbit", "${UPLINK}kbit"), "").refused(&["in:2: ", "`$UPLINK`"]);
}

#[test]
fn later_commands_change_what_earlier_ones_made() {
    let script = format!(
        "{}tc qdisc del dev d root\n{HTB}\
        tc class add dev d parent 1:1 classid 1:10 htb rate 7mbit
        tc class change dev d classid 1:20 htb rate 2mbit || tc class add dev d parent 1:1 classid 1:20 htb rate 3mbit
        tc class replace dev d parent 1:20 classid 1:99 htb rate 4mbit
        tc class add dev d parent 1:1 classid 1:30 htb rate 1mbit; tc class del dev d classid 1:30
        tc qdisc add dev d parent 1:10 pfifo limit 5; tc qdisc replace dev d parent 1:10 bfifo limit 9000",
        HTB.replace("1:10", "1:77")
    );
    let import = tc(&script);
    import.warns(&[(10, "a class has that id already"), (11, "no such class")]);
    import.has("1:10", &["min = \"1Mbit\"", "buffer = \"9000B\""]).has("1:20", &["min = \"3Mbit\""]);
    import.has("default", &["min = \"4Mbit\"", "!parent"]);
    assert!(!import.body().contains("1:30"), "{}", import.body());
    assert!(!import.body().contains("1:77"), "{}", import.body());
}

#[test]
fn devices_are_told_apart() {
    let script = sample("gateway.sh");
    run_tc(&script, "").refused(&["2 devices", "`ifb0` (what arrives on `wan0`), `wan0`"]);
    run_tc(&script, "--dev eth0").refused(&["no HTB classes on `eth0`"]);
    let arriving = Import::of(run_tc(&script, "--dev ifb0"));
    arriving.warns(&[(9, "another device, `wan0` (also on lines 10-12, 14-18, 20-28, 30-31)")]);
    arriving.has("[link]", &["rate = \"80Mbit\"", "overhead = 18", "min_packet = 64", "framing = \"atm\""]);
    Import::of(run_tc(&script, "--dev wan0")).has("[link]", &["rate = \"20Mbit\"", "!overhead"]);
}

#[test]
fn what_a_shell_or_tc_would_refuse_is_refused_at_its_line() {
    let class = "tc class add dev d parent 1:1 classid";
    for (line, words) in [
        ("echo 'no end\n\n", "`'` is never closed"),
        ("if true; then\n:", "add the `fi`"),
        ("cat <<END\nx", "add the `END`"),
        ("done", "would not expect `done`"),
        (&format!("{class} 1:20 htb rate 1M"), "`1M` is not valid after `rate`"),
        (&format!("{class} 1:20 htb rate 10%"), "percentage"),
        (&format!("{class} 1:20 htb ceil 1mbit"), "needs a `rate`"),
        (&format!("{class} 1:20 htb rate 1mbit ciel 2mbit"), "did you mean `ceil`?"),
        (&format!("{class} 1:10000 htb rate 1mbit"), "hexadecimal"),
        ("tc qdisc add dev d parent 1:10 fq_codel flows 70000", "at most 65536"),
        ("tc filter add dev d u32 match ip dst 10.0.0.256 flowid 1:10", "`10.0.0.256`"),
        ("tc filter add dev d u32 match ip dport 80 flowid 1:10", "`flowid` is not valid after `dport`"),
    ] {
        run_tc(format!("{HTB}{line}"), "").refused(&["in:5: ", words]);
    }
}

#[test]
fn no_script_loops_or_nests_without_end() {
    for script in [
        "f() { f; }; f",
        &"( ".repeat(100_000),
        &"$(".repeat(100_000),
        &"${a:-".repeat(100_000),
        "x='eval $x'; eval $x",
    ] {
        run_tc(script, "").refused(&["in:1: ", "deeper than the limit"]);
    }
    for script in [
        "i=0; while :; do i=$((i + 1)); done",
        "a=a; for i in {1..99}; do a=$a$a; done",
        "echo {1..99999999999}",
    ] {
        run_tc(script, "").refused(&["in:1: ", "beyond the limit"]);
    }
    let sum = format!("$(({}1{}))", "(".repeat(100_000), ")".repeat(100_000));
    run_tc(HTB.replace("10mbit", &sum), "").refused(&["in:2: ", "is not in the script"]);
}

#[test]
fn separators_and_integer_variables_give_what_bash_does_or_are_named() {
    let change = "tc class change dev d parent 1:1 classid 1:10 htb rate ${R}mbit";
    let import = |code: &str| tc(&format!("{HTB}{code}\n{change}"));
    for code in [
        "IFS=,; L=1,2; R=0; for n in $L; do R=$((R + n)); done",
        "IFS=$'\\n'; L='a b\nc d\ne'; R=0; for n in $L; do R=$((R + 1)); done",
        "OLD=$IFS; IFS=:; IFS=$OLD; L='a:b c d'; R=0; for n in $L; do R=$((R + 1)); done",
        "declare -i R=1; R+=2",
        "declare -i R; R=1*3",
    ] {
        import(code).has("1:10", &["min = \"3Mbit\""]).warns(&[]);
    }
    import("IFS=,; L=1,,2; R=0; for n in $L; do R=$((R + 1)); done").warns(&[(6, "`$R`")]);
    import("R=2; declare -n other=R; other=3").warns(&[(5, "a reference"), (6, "`$R`")]);
}
