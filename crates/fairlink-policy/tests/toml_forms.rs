//! A file is parsed one table at a time. Every way of writing TOML must still mean what it means in a
//! whole document, and errors must keep their lines.

use fairlink_policy::{Classifier, Headers, Policy};

/// Four lines. The class makes those after it the ones that are parsed on their own.
const START: &str = "[link]\nrate = '10Mbit'\n[[class]]\nname = 'first'\n";

fn parse(text: &str) -> Policy {
    Policy::parse("p.toml", text).unwrap_or_else(|error| panic!("{error}\nin\n{text}"))
}

fn names(policy: &Policy) -> Vec<&str> {
    policy.classes.iter().map(|class| class.name.as_str()).collect()
}

#[test]
fn a_header_may_be_quoted_spaced_or_escaped() {
    for header in ["[[ class ]]", "\t[['class']] # [link]", r#"[["class"]]"#, r#"[["cl\u0061ss"]]"#] {
        let text =
            format!("\u{feff}{START}{header}\nname = 'b'\n[[class]]\nname = 'c'\n{header}\nname = 'd'");
        for text in [text.replace('\n', "\r\n"), text] {
            let policy = parse(&text);
            assert_eq!(names(&policy), ["first", "b", "c", "d"], "{header}");
            let lines: Vec<_> = policy.classes.iter().filter_map(|class| class.line).collect();
            assert_eq!(lines, [3, 5, 7, 9], "{header}");
        }
    }
}

#[test]
fn classes_may_be_one_inline_array() {
    let policy = parse("class = [\n{ name = 'a' },\n{ name = 'b', parent = 'a' },\n]\nlink.rate = '1Mbit'");
    assert_eq!(names(&policy), ["a", "b"]);
    assert_eq!(policy.classes[1].line, Some(3));
}

#[test]
fn a_subtable_belongs_to_the_last_class_whatever_stands_between() {
    let policy = parse(
        "[[class]]\nname = 'a'\n[[class]]\nname = 'b'\nparent = 'c'\n[[class.match]]\ndst_port = 1\n\
         [link]\nrate = '1Mbit'\n[class.police]\npeak = '1Mbit'\n[[source]]\nclass = 'b'\nrate = '1Mbit'\n\
         [[ 'class' . match ]]\ndst_port = 2\n[[class]]\nname = 'c'\n[source.bucket]\nrate = '1kbit'",
    );
    let policed: Vec<_> = policy.classes.iter().map(|class| class.police.is_some()).collect();
    assert_eq!(policed, [false, true, false]);
    assert_eq!(policy.classes[2].children, [1]);
    assert!(policy.sources[0].bucket.is_some());
    let mut classifier = Classifier::new(&policy);
    let leaves =
        [1, 2, 3].map(|port| classifier.classify(&Headers { dst_port: Some(port), ..Headers::default() }));
    assert_eq!(leaves, [Some(1), Some(1), None]);
}

#[test]
fn a_header_in_a_string_or_a_comment_begins_nothing() {
    let policy = parse(&format!(
        "{START}[[class]]\nname = \"\"\"\n[[class]]\"\"\"\n# [[class]]\n[[class]]\nname = '''\n[link]'''\n"
    ));
    assert_eq!(names(&policy), ["first", "[[class]]", "[link]"]);
}

#[test]
fn an_error_in_a_later_class_keeps_its_line() {
    let cases = [
        ("[[class]]\nname = 'b'\n[link.codel]\n[class.police]\nrate = 'x'", 9, "`rate`"),
        ("[[class]]\nname = 'b'\nmatch = [\n[['class']]\n]", 8, "cannot be of the type array"),
        ("[[class]]\nname = 'b'\n[class]", 7, "duplicate key"),
        (
            "[[class]]\nname = 'b'\nmatch = [{}\n[[class]]\nname = 'c'\n[[class]]\nname = 'd'",
            8,
            "missing comma",
        ),
        ("match = [\n[[class]]\n[[class]]\nname = 'c'", 7, "missing comma"),
        // An earlier error hides none of these.
        ("weight = 0\n[[class]]\nname = b", 7, "not valid TOML"),
        ("[[class]]\nname = 'b'\nname = 'b'\n[[class]]\nname", 9, "`name` is not valid TOML"),
        ("queue = 'x'\n[[class]]\nname = 'b'\nparent = 'b'", 8, "cycle"),
        ("[[class]]\nname = 'b'\nqueue = 'x'", 7, "unknown queue"),
    ];
    for (text, line, expected) in cases {
        let error = Policy::parse("p.toml", &format!("{START}{text}")).unwrap_err();
        let last = error.all().last().unwrap();
        assert_eq!(last.line, Some(line), "{error:?}");
        assert!(last.problem.message.contains(expected), "{error:?}");
    }
    let error = Policy::parse("p.toml", &format!("class = []\n{START}[[class]]\nname = 'b'")).unwrap_err();
    assert_eq!(error.line, Some(4), "{error}");
}
