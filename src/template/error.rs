//! What is wrong with a template.

/// What is wrong with a template, and where.
#[derive(Clone, Debug, PartialEq)]
pub struct TemplateError {
    pub position: Option<(usize, usize)>,
    pub message: String,
}

impl std::fmt::Display for TemplateError {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.position {
            Some((line, column)) => write!(formatter, "line {line}, column {column}: {}", self.message),
            None => formatter.write_str(&self.message),
        }
    }
}

impl From<String> for TemplateError {
    fn from(message: String) -> Self {
        Self { position: None, message }
    }
}
