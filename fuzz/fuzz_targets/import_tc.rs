//! A script of tc commands, or a listing.

#![no_main]

use fairlink_policy::import::{self, Input};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    fairlink_fuzz::check_import(Input::decode("s.sh".to_owned(), bytes).and_then(|it| import::tc(&it, None)));
});
