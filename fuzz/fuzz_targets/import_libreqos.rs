//! ShapedDevices.csv and, after a `~`, network.json.

#![no_main]

use fairlink_import::{Direction, Input, LibreqosOptions};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut files = bytes.splitn(2, |&byte| byte == b'~').map(|bytes| Input::decode("f".to_owned(), bytes));
    let options = LibreqosOptions {
        direction: [Some(Direction::Download), Some(Direction::Upload), None][bytes.len() % 3],
        names_by_id: bytes.len().is_multiple_of(2),
        ..LibreqosOptions::default()
    };
    let devices = files.next().unwrap();
    fairlink_fuzz::check_import(
        devices.and_then(|it| fairlink_import::libreqos(&it, files.next().transpose()?.as_ref(), options)),
    );
});
