//! Taking a file apart into documents, as kubectl does.

use serde_json::Value;

use crate::go::yaml::{self, Document, Remark};

pub const TAG_HINT: &str =
    "YAML takes a ! that starts a value for a tag, and drops it with what touches it: put the value in quotes";
/// What aliases may add to a file.
const ALLOWANCE: usize = 1_000_000;

/// All of a file's documents that are not empty, with lists taken apart.
pub fn documents_in(bytes: &[u8]) -> Result<Vec<Document>, String> {
    let text = crate::text::decode(bytes, None)?;
    // Joining files can leave a byte-order mark at the start of any document.
    let text = text.replace("\n\u{FEFF}", "\n");
    let as_json = text.trim_start().starts_with(['{', '[']).then(|| {
        serde_json::Deserializer::from_str(&text)
            .into_iter()
            .map(|value| Ok(Document { value: value?, remarks: Vec::new() }))
            .collect()
    });
    let mut documents: Vec<Document> = match as_json {
        Some(serde_json::Result::Ok(documents)) => documents,
        _ => crate::stack::parse(|| read_yaml(&text))?.map_err(|cause| format!("not valid YAML: {cause}"))?,
    };
    documents.reverse();
    let mut found = Vec::new();
    while let Some(Document { mut value, remarks }) = documents.pop() {
        let is_list = value["kind"].as_str().is_some_and(|kind| kind.ends_with("List")) && value["items"].is_array();
        match if is_list { value["items"].take() } else { value } {
            Value::Array(items) => {
                let item = |(at, value)| Document {
                    value,
                    remarks: below(&remarks, &format!("{}[{at}]", if is_list { ".items" } else { "" })),
                };
                documents.extend(items.into_iter().enumerate().rev().map(item));
            }
            Value::Null => {}
            Value::String(text) if text.contains("kind:") => {
                return Err("a document is one long text: is what follows each colon a plain space?".to_owned());
            }
            value => found.push(Document { value, remarks }),
        }
    }
    Ok(found)
}

fn below(remarks: &[Remark], path: &str) -> Vec<Remark> {
    remarks
        .iter()
        .filter_map(|remark| Some(Remark { path: remark.path.strip_prefix(path)?.to_owned(), ..*remark }))
        .collect()
}

/// It cuts at each line that starts with `---`, whatever that is inside of. So an anchor lasts for one document.
fn read_yaml(text: &str) -> Result<Vec<Document>, String> {
    let mut parts = vec![(1, String::new())];
    for (line, number) in text.lines().zip(1..) {
        match (line.strip_prefix("---").map(str::trim), parts.last_mut()) {
            (Some(rest), _) if rest.is_empty() || rest.starts_with('#') => parts.push((number + 1, String::new())),
            (Some(_), _) => return Err(format!("line {number}: for kubectl, only a comment may follow ---")),
            (None, Some((_, part))) => part.extend([line, "\n"]),
            (None, None) => {}
        }
    }
    let allowance = ALLOWANCE / parts.iter().filter(|(_, part)| part.contains('&')).count().max(1);
    let read = |(first_line, part): &(usize, String)| {
        yaml::read(part, *first_line, allowance + part.len()).map_err(|cause| {
            let has_tag = part
                .lines()
                .any(|line| line.split_once(": ").is_some_and(|(_, value)| value.trim_start().starts_with('!')));
            if has_tag { format!("{cause}. {TAG_HINT}") } else { cause }
        })
    };
    parts.iter().map(read).collect()
}
