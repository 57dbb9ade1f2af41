//! Makes users' text safe to print: no terminal escapes, and nothing that reverses the text's direction.

/// Whether it is a Unicode embedding, override or isolate, which can reverse the rest of a line.
fn is_bidi_control(character: char) -> bool {
    matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Whether it would pass for a plain space, or for nothing.
fn is_invisible(character: char) -> bool {
    matches!(character, '\u{a0}' | '\u{2007}' | '\u{200b}' | '\u{202f}' | '\u{feff}')
}

/// The text on one line, with a space in place of each character that is unsafe to print.
pub fn printable(text: &str) -> String {
    let is_line_separator = |character| matches!(character, '\u{2028}' | '\u{2029}');
    text.replace(|it: char| it.is_control() || is_line_separator(it) || is_bidi_control(it), " ")
}

/// The text in backquotes for a message: cut short, with unsafe and invisible characters escaped.
pub fn quoted(text: &str) -> String {
    const MAX_CHARACTERS: usize = 80;
    let mut shown = String::from("`");
    for (index, character) in text.chars().enumerate() {
        if index == MAX_CHARACTERS {
            shown.push('…');
            break;
        }
        if character.is_control() {
            shown.extend(character.escape_default());
        } else if is_bidi_control(character) || is_invisible(character) {
            shown.extend(character.escape_unicode());
        } else {
            shown.push(character);
        }
    }
    shown + "`"
}
