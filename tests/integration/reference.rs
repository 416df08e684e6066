//! The docs' list of functions, held to the code.

use std::collections::BTreeSet;

use crate::support::*;

/// The name at the start of each piece of code in the tables of a part of a page.
pub fn names_in(page: &str, from: &str, to: &str) -> BTreeSet<String> {
    let page = std::fs::read_to_string(format!("{ROOT}/{page}")).unwrap();
    let part = page.split_once(from).unwrap().1.split(to).next().unwrap();
    let rows = part.lines().filter(|line| line.starts_with('|'));
    let pieces = rows.flat_map(|row| row.split('`').skip(1).step_by(2));
    pieces.map(|code| code.split([' ', '(']).next().unwrap().to_owned()).collect()
}

#[test]
fn the_docs_list_just_the_functions_that_there_are() {
    let of_cel = BTreeSet::from_iter(hookyard::filter::names().map(str::to_owned));
    assert_eq!(names_in("docs/functions.md", "## CEL", "\n## "), of_cel);

    let mut listed = names_in("docs/functions.md", "## Helpers", "\n## Differences");
    let named = names_in("docs/templates.md", "## Names", "\n## ");
    let of_templates = BTreeSet::from_iter(hookyard::template::names().map(str::to_owned));
    assert_eq!(Vec::from_iter(listed.difference(&of_templates)), [""; 0], "there is no such helper");
    listed.extend(named.iter().map(|name| name.split('.').next().unwrap().to_owned()));
    assert_eq!(Vec::from_iter(of_templates.difference(&listed)), [""; 0], "the docs lack these");
}
