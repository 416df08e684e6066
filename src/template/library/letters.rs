//! Letter case, and the words of names.

use super::function::{Function, helper};
use crate::template::call::{Answer, Call};
use crate::template::value::Data;

pub const ALL: &[Function] = &[
    helper("upper text", |call| each(call, |_, letter| Some(upper(letter)))),
    helper("lower text", |call| each(call, |_, letter| Some(lower(letter)))),
    helper("title text", |call| {
        let is_in_word = |letter: char| {
            if letter.is_ascii() { letter.is_ascii_alphanumeric() || letter == '_' } else { !letter.is_whitespace() }
        };
        each(call, |before, letter| Some(if is_in_word(before) { letter } else { upper(letter) }))
    }),
    helper("untitle text", |call| {
        each(call, |before, letter| Some(if before.is_whitespace() { lower(letter) } else { letter }))
    }),
    helper("swapcase text", |call| {
        each(call, |_, letter| Some(if letter.is_uppercase() { lower(letter) } else { upper(letter) }))
    }),
    helper("initials text", |call| {
        each(call, |before, letter| (before.is_whitespace() && !letter.is_whitespace()).then_some(letter))
    }),
    helper("snakecase text", |call| separated(call, '_')),
    helper("kebabcase text", |call| separated(call, '-')),
    helper("camelcase text", camel),
];

/// A letter with no single capital, such as ß, stays.
fn upper(letter: char) -> char {
    let mut capitals = letter.to_uppercase();
    if capitals.len() == 1 { capitals.next().unwrap_or(letter) } else { letter }
}

fn lower(letter: char) -> char {
    letter.to_lowercase().next().unwrap_or(letter)
}

/// `change` is given the character before each too, and a space for the first.
fn each<'a>(call: &Call<'a, '_>, change: impl Fn(char, char) -> Option<char>) -> Answer<'a> {
    let text = call.string(0)?;
    let pairs = std::iter::once(' ').chain(text.chars()).zip(text.chars());
    Ok(Data::owned(String::from_iter(pairs.filter_map(|(before, letter)| change(before, letter)))))
}

#[derive(Clone, Copy, PartialEq)]
enum Sort {
    Upper,
    Lower,
    Digit,
    Gap,
    Punctuation,
    Other,
}

fn sort_of(letter: char) -> Sort {
    match letter {
        _ if letter == '-' || letter == '_' || letter.is_whitespace() => Sort::Gap,
        _ if letter.is_ascii_punctuation() && !"$+<=>^`|~".contains(letter) => Sort::Punctuation,
        _ if letter.is_uppercase() => Sort::Upper,
        _ if letter.is_numeric() => Sort::Digit,
        '\u{3400}'..='\u{9FFF}' => Sort::Other,
        _ if letter.is_alphabetic() => Sort::Lower,
        _ => Sort::Other,
    }
}

/// `HTTPServer2` is `http_server2`, and `floor3rd` is `floor_3rd`.
fn separated<'a>(call: &Call<'a, '_>, separator: char) -> Answer<'a> {
    let (text, mut out) = (call.string(0)?, String::new());
    call.budget.bytes(4 * text.len())?;
    let (mut before, mut word_has_digits) = (Sort::Gap, false);
    for (at, letter) in text.char_indices() {
        let (sort, after) = (sort_of(letter), text[at + letter.len_utf8()..].chars().map(sort_of));
        let starts_word = match (before, sort) {
            (Sort::Gap | Sort::Punctuation, _) | (_, Sort::Gap | Sort::Punctuation) => false,
            (Sort::Upper, Sort::Upper) => after.clone().next() == Some(Sort::Lower),
            (_, Sort::Digit) => {
                !word_has_digits && after.clone().find(|sort| *sort != Sort::Digit) == Some(Sort::Lower)
            }
            (Sort::Upper | Sort::Digit, Sort::Lower) => false,
            _ => before != sort,
        };
        out.extend(starts_word.then_some(separator));
        // A dash or an underscore after other punctuation is a part of that.
        let sort = if before == Sort::Punctuation && "-_".contains(letter) { before } else { sort };
        out.push(if sort == Sort::Gap { separator } else { lower(letter) });
        word_has_digits = sort == Sort::Digit || (word_has_digits && sort == Sort::Lower);
        before = sort;
    }
    Ok(Data::owned(out))
}

/// One gap between two words goes. The capitals that start a word, after the first, become small.
fn camel<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let (text, mut out) = (call.string(0)?, String::new());
    let (mut is_after_gap, mut has_begun, mut is_in_capitals) = (true, false, false);
    for letter in text.chars() {
        let is_gap = sort_of(letter) == Sort::Gap;
        is_in_capitals = letter.is_uppercase() && (is_after_gap || is_in_capitals);
        if is_after_gap && !is_gap {
            if std::mem::replace(&mut has_begun, true) {
                out.pop();
            }
            out.push(upper(letter));
        } else {
            out.push(if is_in_capitals { lower(letter) } else { letter });
        }
        is_after_gap = is_gap;
    }
    Ok(Data::owned(out))
}
