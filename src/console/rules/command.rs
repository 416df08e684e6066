//! Commands for people to paste into a shell. What goes into one may come from an event.

pub struct Command {
    line: String,
    flags: String,
}

fn quoted(word: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_./:=@,".contains(letter);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.to_owned();
    }
    // A terminal acts on control characters even between quotes.
    let harmless = word.replace(|letter: char| letter.is_control() && letter != '\n', " ");
    format!("'{}'", harmless.replace('\'', r"'\''"))
}

impl Command {
    /// `words` are the console's own, and go in as they are. `flags` come last.
    pub fn new(words: &str, flags: &[String]) -> Self {
        Self { line: words.to_owned(), flags: flags.iter().map(|flag| format!(" {}", quoted(flag))).collect() }
    }

    pub fn arg(mut self, word: &str) -> Self {
        self.line += &format!(" {}", quoted(word));
        self
    }

    /// It is left out if the value is empty.
    pub fn flag(self, name: &str, value: &str) -> Self {
        if value.is_empty() { self } else { self.arg(name).arg(value) }
    }

    /// An empty namespace stands for all.
    pub fn within(self, namespace: &str) -> String {
        let Self { line, flags } = if namespace.is_empty() { self.arg("-A") } else { self.flag("-n", namespace) };
        line + &flags
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_back_each_word() {
        let words = ["plain", "", "a b", "it's $(id) `id` \"x\" \\", "*;\n#"];
        let command =
            words.iter().fold(Command::new(r"printf '%s|'", &["c d".to_owned()]), |command, word| command.arg(word));
        let output = std::process::Command::new("sh").args(["-c", &command.within("")]).output().unwrap();
        assert_eq!(String::from_utf8(output.stdout).unwrap(), words.join("|") + "|-A|c d|");
    }
}
