//! What an engine's status says limits each class, and which addresses it counts.

use fairlink_shaper::VIRTIO_HEADER;
use fairlink_shaper::status::Limit;

use crate::rig::{MS, Rig, udp};

/// A frame of 1,000 bytes to this port and this IPv4 address.
fn to_address(port: u16, address: u32) -> Vec<u8> {
    let mut frame = udp(port, 0);
    frame[VIRTIO_HEADER + 30..][..4].copy_from_slice(&address.to_be_bytes());
    frame
}

#[test]
fn each_class_is_told_its_own_limit() {
    let mut rig = Rig::new(
        "link = { rate = '20Mbit', buffer = '20 packets' }
        class = [
          { name = 'ap', max = '8Mbit', weight = 10 },
          { name = 'heavy', parent = 'ap', max = '7.9Mbit', match = { dst_port = 1 } },
          { name = 'slow', parent = 'ap', max = '64kbit', match = { dst_port = 2 } },
          { name = 'call', parent = 'ap', match = { dst_port = 3 } },
          { name = 'policed', police = { rate = '1Mbit', burst = '3kB' }, match = { dst_port = 4 } },
          { name = 'regulated', regulate = '1Mbit', match = { dst_port = 5 } },
          { name = 'bulk', match = { dst_port = 6 } },
          { name = 'idle', match = { dst_port = 7 } },
        ]",
    );
    let greedy = [1, 1, 2, 4, 5, 6, 6].map(|port| udp(port, 0));
    for _ in 0..200 {
        rig.offer(&udp(3, 0));
        rig.flood(10, &greedy);
    }
    let classes = rig.side().classes;
    let found: Vec<_> =
        classes.iter().map(|class| (&*class.name, class.limit, class.limited_by.as_deref())).collect();
    let expected = [
        ("ap", Limit::Cap, Some("ap")),
        ("heavy", Limit::Parent, Some("ap")),
        ("slow", Limit::Cap, Some("slow")),
        ("call", Limit::Nothing, None),
        ("policed", Limit::Policer, Some("policed")),
        ("regulated", Limit::Regulator, Some("regulated")),
        ("bulk", Limit::Link, None),
        ("idle", Limit::Nothing, None),
        ("default", Limit::Nothing, None),
    ];
    assert_eq!(found, expected);

    rig.run(5000 * MS);
    assert!(rig.side().classes.iter().all(|class| class.limit == Limit::Nothing));
}

#[test]
fn the_busiest_addresses_stay_listed_through_a_flood_of_forged_ones() {
    let mut rig = Rig::new(
        "link.rate = '10Gbit'
        class = [{ name = 'guests', per = 'dst', ipv4_prefix = 31, match = { dst_port = 1 } }]",
    );
    let mut send_to = |addresses: Vec<u32>| {
        let both_kinds =
            addresses.into_iter().flat_map(|address| [1, 2].map(|port| to_address(port, address)));
        rig.flood(1, &both_kinds.collect::<Vec<_>>());
    };
    // They take turns, since an address is never displaced while its packets wait.
    for turn in 0..1200 {
        send_to(vec![0x0a00_0007, 0x0a00_0007, 0x0a00_0009]);
        send_to((0..50).map(|number| 0x0b00_0000 + 2 * (50 * turn + number)).collect());
    }
    let side = rig.side();
    for (listed, addresses) in
        [(&side.hosts, ["10.0.0.6/31", "10.0.0.8/31"]), (&side.unmatched, ["10.0.0.7", "10.0.0.9"])]
    {
        let busiest: Vec<_> =
            listed[..2].iter().map(|host| (&*host.address, host.counts.sent_packets)).collect();
        assert_eq!(busiest, [(addresses[0], 2400), (addresses[1], 1200)]);
    }
    assert_eq!((side.hosts.len(), side.unmatched.len()), (1000, 20));

    rig.run(70_000 * MS);
    assert!(rig.side().hosts.is_empty());
}
