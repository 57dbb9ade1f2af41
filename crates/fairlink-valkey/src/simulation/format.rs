//! What is in the store: the records' bytes, and the script beside its model.

use std::collections::BTreeMap;
use std::time::Duration;

use fairlink_tokio::replica::Owner;
use fairlink_tokio::{Limiter, Plan};
use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::process::Server;
use super::rate;
use super::store::Model;
use crate::claims::Claims;
use crate::demand::Demands;
use crate::record::Record;
use crate::store::{Exchange, Store};
use crate::table::Table;
use crate::valkey::Valkey;

/// Replicas are upgraded one by one, so every later release must read this, and write what this release can read.
const VERSION_1: &str = "\
    01a01f000300000000000000f03f04000000000000000001010000000000408f40f40301e8070108030290a10f7d00000000\
    000000f03f040000000000002440010000030090a10f00010470616964000000000000f03f04000000000000000001010000\
    00000000344064011400030090a10f1903000000010301000001030000000103010000010470616964010001030100000000\
    020461636d65020101abaaba420000010132882701030100460001030090a10f46";

fn version_1() -> Vec<u8> {
    (0..VERSION_1.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&VERSION_1[at..at + 2], 16).unwrap())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn version_1_is_written_and_read() {
    let limiter = Limiter::<&str>::builder(rate(1000)).burst(500).max_in_flight(8).build();
    limiter.set_group("paid", Plan::new().floor(rate(10))).unwrap();
    limiter.set_default_plan(Plan::new().group("paid").cap(rate(20)).exact_burst(100)).unwrap();
    let replica = limiter.replica().unwrap();
    let _permit = limiter.reserve(&"acme", 90).await.unwrap();
    tokio::time::sleep(Duration::from_secs(1)).await;
    limiter.try_acquire(&"acme", 50).unwrap_err();
    let mut entries = Demands::new(Duration::from_secs(1)).update(&replica.report(), 4, 5000);
    Claims::default().publish(&mut entries);
    let record = Record { leased_at: 4000, resources: Vec::new(), entries };

    let hex: String = record.encode().iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(hex, VERSION_1);
    assert_eq!(Record::decode(&[version_1(), b"what a later release appends".into()].concat()), Ok(record));
}

#[test]
fn a_damaged_record_is_refused_or_harmless() {
    let own = Record::decode(&version_1()).unwrap();
    let mut refused = 0;
    for (position, value) in
        (0..version_1().len()).flat_map(|position| [0, 1, 2, 0x7f, 0xff].map(|value| (position, value)))
    {
        let mut bytes = version_1();
        assert!(Record::decode(&bytes[..position]).is_err());
        bytes[position] = value;
        match Record::decode(&bytes) {
            Ok(other) if other.resources == own.resources => {
                let parts =
                    Claims::default().settle(&Table::new(&[&own, &other], 0, Vec::new(), 5000), true).parts;
                assert!(parts[&Owner::Total].rates[0] <= 1.0);
            }
            _ => refused += 1,
        }
    }
    assert!(refused > 100, "{refused}");
}

#[tokio::test]
async fn the_script_does_as_the_model_that_the_simulations_use() {
    let Some(server) = Server::start(&[]) else { return };
    let mut store = Valkey::new(&server.url(), "test", None).unwrap();
    let mut model = Model::default();
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut below = |limit: u64| random.next_u64() % limit;
    let mut sequences = BTreeMap::new();
    let mut last = None;
    for step in 0..600 {
        let id = u64::MAX - below(6);
        let sequence = sequences.entry(id).or_insert(2_u64);
        *sequence += 1;
        let call = Exchange {
            id,
            // Some calls come late, and some replicas have heard of more than the store has.
            sequence: *sequence - if below(8) == 0 { 2 } else { 0 },
            answered: if below(10) == 0 { *sequence } else { 0 },
            known: (0..below(3)).map(|_| u64::MAX - below(8)).collect(),
            record: if below(10) == 0 { Vec::new() } else { step.to_string().into() },
            lease: Duration::from_millis(10),
            replicas: 4,
        };
        let answer = store.exchange(call.clone()).await.unwrap();
        // If the machine stalls for so long, the key may expire, which the model leaves out.
        if last.replace(answer.now).is_some_and(|last| answer.now - last > 190) {
            redis::cmd("FLUSHALL").exec(&mut server.connect()).unwrap();
            model = Model::default();
            continue;
        }
        assert_eq!(answer, model.exchange(answer.now, &call), "step {step}");
        tokio::time::sleep(Duration::from_millis(below(4))).await;
    }
}
