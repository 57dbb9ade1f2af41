//! What a scrape asks for, in its URL's query and its headers.

/// Which samples a scrape gets.
#[derive(Clone, Copy)]
pub(super) struct Selection {
    /// Classes deeper than this are left out. Those directly under the link are at depth 1.
    pub depth: usize,
    /// Whether leaves have histograms, which are 13 more series for each.
    pub leaf_histograms: bool,
}

impl Selection {
    /// Changes it as a query says. Other parameters than its own are ignored, as Prometheus may add some.
    ///
    /// # Errors
    /// A sentence for the client, if a value is faulty.
    pub fn with_query(mut self, query: &str) -> Result<Self, &'static str> {
        for (name, value) in query.split('&').filter_map(|parameter| parameter.split_once('=')) {
            match name {
                "depth" => {
                    self.depth = value.parse().or(Err("`depth` must be a whole number, such as 2.\n"))?
                }
                "leaf_histograms" => {
                    self.leaf_histograms =
                        value.parse().or(Err("`leaf_histograms` must be true or false.\n"))?;
                }
                _ => {}
            }
        }
        Ok(self)
    }
}

/// Whether the `Accept-Encoding` headers name gzip, with a quality above 0.
pub(super) fn accepts_gzip(headers: &[httparse::Header<'_>]) -> bool {
    let lists = headers.iter().filter(|header| header.name.eq_ignore_ascii_case("accept-encoding"));
    let mut codings =
        lists.filter_map(|header| str::from_utf8(header.value).ok()).flat_map(|list| list.split(','));
    codings.any(|coding| {
        let (name, parameter) = coding.split_once(';').unwrap_or((coding, ""));
        let quality = parameter.trim().strip_prefix("q=").and_then(|quality| quality.parse::<f32>().ok());
        name.trim().eq_ignore_ascii_case("gzip") && quality != Some(0.0)
    })
}
