//! Another replica's record in the store, and the lease that is worked out beside it.

#![no_main]
#![allow(dead_code)]

#[path = "../../crates/fairlink-valkey/src/claims.rs"]
mod claims;
#[path = "../../crates/fairlink-valkey/src/error.rs"]
mod error;
#[path = "../../crates/fairlink-valkey/src/record.rs"]
mod record;
#[path = "../../crates/fairlink-valkey/src/shares.rs"]
mod shares;
#[path = "../../crates/fairlink-valkey/src/table.rs"]
mod table;
#[path = "../../crates/fairlink-valkey/src/wants/mod.rs"]
mod wants;

use fairlink_tokio::replica::Owner;

use self::claims::Claims;
use self::error::Error;
use self::record::Record;
use self::table::Table;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let own = Record::decode(include_bytes!("../seeds/record/version-1")).unwrap();
    let Ok(other) = Record::decode(bytes) else { return };
    Record::decode(&other.encode()).unwrap();
    if other.resources == own.resources {
        let parts = Claims::default().settle(&Table::new(&[&own, &other], 0, Vec::new(), 5000), true).parts;
        assert!(parts[&Owner::Total].rates[0] <= 1.0);
    }
});
