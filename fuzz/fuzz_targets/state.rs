//! The shaper's state file, whose live changes no command has checked if it was edited.

#![no_main]

libfuzzer_sys::fuzz_target!(|_json: &[u8]| {
    #[cfg(fuzzing)]
    fairlink_shaper::saved_changes(_json).iter().for_each(fairlink_fuzz::check_changes);
});
