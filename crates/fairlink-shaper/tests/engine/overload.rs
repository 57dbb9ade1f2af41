//! What the engine tells of a thread that is late, and of classes that are offered too much.

use std::time::Duration;

use crate::rig::{MS, Rig, SECOND, Wrap, bytes, udp, udp_packet, wrap};

const LINK: &str = "link = { rate = '8Mbit', buffer = 'unlimited' }\nclass = [{ name = 'default' }]";

#[test]
fn lost_link_time_is_what_the_link_lacks_of_its_rate() {
    for late in [0, MS, 5 * MS, 40 * MS] {
        let mut rig = Rig::new(LINK);
        for number in 0..3000 {
            rig.offer(&udp(1, number));
        }
        rig.tick = late;
        let sent = rig.run(2 * SECOND);
        let used = Duration::from_micros(bytes(&sent) as u64);
        let lost = rig.engine.lost_link_time();
        let until_last = Duration::from_nanos(sent.last().unwrap().0);
        assert!(
            (used + lost).abs_diff(until_last) <= Duration::from_millis(1),
            "{late}: {used:?} + {lost:?}"
        );
        assert_eq!(lost.is_zero(), late <= MS, "{late}: {lost:?}");
    }
}

#[test]
fn time_that_is_idle_or_held_back_by_a_cap_is_not_lost() {
    let mut rig = Rig::new("link.rate = '8Mbit'\nclass = [{ name = 'default', max = '80kbit' }]");
    rig.tick = MS;
    for _ in 0..3 {
        for number in 0..5 {
            rig.offer(&udp(1, number));
        }
        assert_eq!(rig.run(SECOND).len(), 5);
    }
    assert_eq!(rig.engine.lost_link_time(), Duration::ZERO);
}

/// The part of the frames that conform in the second of two seconds, if a burst of 64-byte frames comes at
/// each interval.
fn conforming_part(rig: &mut Rig, port: u16, burst: usize, interval: u64) -> f64 {
    let frame = wrap(Wrap::Plain, &udp_packet(4, [9, port], &[0; 22]));
    let mut verdicts = Vec::new();
    for _ in 0..2 * SECOND / interval {
        verdicts.extend((0..burst).map(|_| rig.conforms(&frame)));
        rig.run(interval);
    }
    let later = &verdicts[verdicts.len() / 2..];
    later.iter().filter(|&&conforms| conforms).count() as f64 / later.len() as f64
}

#[test]
fn only_a_class_inside_its_guarantee_is_spared_in_an_overload() {
    let mut rig = Rig::new(
        "link.rate = '10Gbit'
         class = [{ name = 'call', min = '512kbit', weight = 0.001, match = [{ dst_port = 1 }] },
                  { name = 'office', min = '1024kbit', weight = 0.001 },
                  { name = 'desk', parent = 'office', match = [{ dst_port = 2 }] },
                  { name = 'default', weight = 1000 }]",
    );
    // 512 kbit/s is a frame each millisecond.
    assert_eq!(conforming_part(&mut rig, 1, 1, MS), 1.0);
    assert_eq!(conforming_part(&mut rig, 1, 100, 100 * MS), 1.0);
    assert_eq!(conforming_part(&mut rig, 1, 2, MS), 0.0);
    assert_eq!(conforming_part(&mut rig, 1, 1, 2 * MS), 1.0);
    assert_eq!(conforming_part(&mut rig, 2, 1, MS), 1.0);
    // This is a hundredth of its guaranteed rate, but more packets than the CPU can promise.
    assert_eq!(conforming_part(&mut rig, 9, 200, MS), 0.0);
}
