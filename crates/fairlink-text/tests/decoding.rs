//! The loader, on files in Windows-1252 that have too few accented letters to tell their language.

use encoding_rs::WINDOWS_1252;
use fairlink_text::decode::{Accept, LoadError, load};

fn windows_1252(text: &str) -> Vec<u8> {
    WINDOWS_1252.encode(text).0.into_owned()
}

#[test]
fn a_single_western_name_is_read_right() {
    for name in ["Café", "Müller", "São João", "Peña", "Þórður", "naïve", "Œuvre", "O’Brien", "€5", "£10"]
    {
        let text = format!("id,name\n1,{name}\n");
        let decoded = load(windows_1252(&text).as_slice(), Accept::Legacy).unwrap();
        assert_eq!(decoded.text, text);
        let guess = decoded.guess.unwrap();
        assert_eq!(guess.encoding, "windows-1252");
        assert_eq!(guess.line, 2);
    }
}

#[test]
fn a_symbol_in_every_row_is_read_right() {
    for cell in ["£10", "½ rate", "25°", "Žižek"] {
        let text = format!("id,name\n{}", format!("1,{cell},2\n").repeat(200));
        let decoded = load(windows_1252(&text).as_slice(), Accept::Legacy).unwrap();
        assert_eq!(decoded.text, text);
    }
}

#[test]
fn utf_8_is_not_a_guess() {
    let text = "id,name\n1,Café \u{1b}[0m\n";
    let decoded = load(text.as_bytes(), Accept::Legacy).unwrap();
    assert_eq!(decoded.text, text);
    assert!(decoded.guess.is_none());
}

#[test]
fn where_only_utf_8_is_accepted_the_error_has_the_line() {
    let result = load(windows_1252("a\nb\nCafé\n").as_slice(), Accept::Utf8);
    assert!(matches!(result, Err(LoadError::NotUtf8 { line: 3 })), "{result:?}");
}
