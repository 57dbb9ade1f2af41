//! Live changes, as `fairlink set` takes them: a line for each, of `CLASS KEY=VALUE`. The class `link` is the link.

#![no_main]

use fairlink_policy::{Changes, check_setting};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut changes = Changes::default();
    for line in text.lines() {
        let Some((name, setting)) = line.split_once(' ') else { continue };
        let Some((key, value)) = setting.split_once('=') else { continue };
        let class = (name != "link").then_some(name);
        match check_setting(class.is_none(), key, value) {
            Ok(()) => changes.set(class, [(key.to_owned(), value.to_owned())].into()),
            Err(problem) => fairlink_fuzz::check(&problem.at("set", None)),
        }
    }
    fairlink_fuzz::check_changes(&changes);
});
