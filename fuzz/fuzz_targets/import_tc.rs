//! A script of tc commands, or a listing.

#![no_main]

use fairlink_import::{Input, TcOptions};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for ingress in [false, true] {
        let options = TcOptions { ingress, ..TcOptions::default() };
        let input = Input::decode("s.sh".to_owned(), bytes);
        fairlink_fuzz::check_import(input.and_then(|it| fairlink_import::tc(&it, &options)));
    }
});
