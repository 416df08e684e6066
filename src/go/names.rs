//! Kubernetes' rules for names and labels. Each error says what the rule is.

pub type Rule = fn(&str) -> Result<(), &'static str>;

/// Whether it starts and ends with an `edge` character, and has only those and `inner` ones.
fn is_word(text: &str, edge: fn(char) -> bool, inner: &str) -> bool {
    text.starts_with(edge) && text.ends_with(edge) && text.chars().all(|letter| edge(letter) || inner.contains(letter))
}

fn is_lower(character: char) -> bool {
    character.is_ascii_lowercase() || character.is_ascii_digit()
}

fn holds(is_right: bool, rule: &'static str) -> Result<(), &'static str> {
    if is_right { Ok(()) } else { Err(rule) }
}

pub fn dns_label(text: &str) -> Result<(), &'static str> {
    holds(
        text.len() <= 63 && is_word(text, is_lower, "-"),
        "must be at most 63 lower-case letters, digits and '-', and start and end with a letter or digit",
    )
}

pub fn dns_1035_label(text: &str) -> Result<(), &'static str> {
    dns_label(text).and(holds(!text.starts_with(|first: char| first.is_ascii_digit()), "must start with a letter"))
}

pub fn dns_subdomain(text: &str) -> Result<(), &'static str> {
    holds(
        text.len() <= 253 && text.split('.').all(|part| is_word(part, is_lower, "-")),
        "must be at most 253 lower-case letters, digits, '-' and '.', with a letter or digit at each end of each part",
    )
}

/// The same rule for a name to which a suffix is yet to be added.
pub fn as_prefix(rule: Rule, text: &str) -> Result<(), &'static str> {
    match text.strip_suffix('-').filter(|stem| !stem.is_empty()) {
        // Kubernetes puts one letter in the place of the last two characters.
        Some(stem) => rule(&format!("{}a", crate::text::clip(stem, stem.len() - 1))),
        None => rule(text),
    }
}

pub fn label_value(text: &str) -> Result<(), &'static str> {
    holds(
        text.is_empty() || (text.len() <= 63 && is_word(text, |letter| letter.is_ascii_alphanumeric(), "-_.")),
        "must be at most 63 letters, digits, '-', '_' and '.', and start and end with a letter or digit",
    )
}

/// A label's key.
pub fn qualified_name(text: &str) -> Result<(), &'static str> {
    let (prefix, name) = text.split_once('/').unwrap_or(("a", text));
    dns_subdomain(prefix).map_err(|_| "must have a DNS name in lower case before the '/'")?;
    holds(!name.is_empty(), "must have a name").and(label_value(name))
}
