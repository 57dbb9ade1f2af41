//! The service curves of an HFSC class.

use fairlink_text::Problem;

use super::args::{Args, keyword, unknown};
use super::values::{RATE, SIZE, TIME};

#[derive(Clone, Copy)]
pub struct Curve {
    /// The slope in the long run (`m2`), in bits a second.
    pub rate: u64,
    /// Whether it begins with another slope.
    pub is_bent: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Curves {
    pub real_time: Option<Curve>,
    pub link_share: Option<Curve>,
    pub upper_limit: Option<Curve>,
}

impl Curve {
    /// Reads `[m1 RATE] [d TIME] m2 RATE` or `[umax SIZE] [dmax TIME] rate RATE`.
    fn parse(name: &str, args: &mut Args<'_>) -> Result<Self, Problem> {
        let mut first_slope = 0;
        let mut delay = 0;
        while let Some(key) = args.keyword(&["=m1", "=d", "=m2", "umax", "dmax", "rate"]) {
            match key {
                "m1" => first_slope = args.read(key, RATE)?,
                "umax" => _ = args.read(key, SIZE)?,
                "d" | "dmax" => delay = args.read(key, TIME)?,
                _ => {
                    let rate = args.read(key, RATE)?;
                    return Ok(Self { rate, is_bent: delay > 0 && first_slope != rate });
                }
            }
        }
        let help = format!("write it like `{name} rate 10mbit` or `{name} m1 20mbit d 10ms m2 10mbit`");
        Err(Problem::new(format!("the curve `{name}` has no rate"), help))
    }
}

impl Curves {
    pub fn parse(mut args: Args<'_>) -> Result<Self, Problem> {
        const KEYWORDS: &[&str] = &["rt", "ls", "sc", "ul"];
        let mut curves = Self::default();
        while let Some(word) = args.next() {
            let key =
                keyword(word, KEYWORDS).ok_or_else(|| unknown("curve of an HFSC class,", word, KEYWORDS))?;
            let curve = Some(Curve::parse(key, &mut args)?);
            if matches!(key, "rt" | "sc") {
                curves.real_time = curve;
            }
            if matches!(key, "ls" | "sc") {
                curves.link_share = curve;
            }
            if key == "ul" {
                curves.upper_limit = curve;
            }
        }
        if curves.link_share.is_none() && (curves.real_time.is_none() || curves.upper_limit.is_some()) {
            let message = "an HFSC class needs `rt`, `ls` or `sc`, and `ul` needs one of the last two";
            return Err(Problem::new(message, "write it like `hfsc ls rate 5mbit ul rate 10mbit`"));
        }
        Ok(curves)
    }

    /// These curves, and those of `old` that they do not replace, as `tc class change` leaves them.
    pub fn or(self, old: Self) -> Self {
        Self {
            real_time: self.real_time.or(old.real_time),
            link_share: self.link_share.or(old.link_share),
            upper_limit: self.upper_limit.or(old.upper_limit),
        }
    }
}
