//! A script of tc commands, or a listing.

#![no_main]

use fairlink_import::Input;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    fairlink_fuzz::check_import(
        Input::decode("s.sh".to_owned(), bytes).and_then(|it| fairlink_import::tc(&it, None)),
    );
});
