//! Cron lines as a CronJob reads them, put into words that `croner` reads the same.
//!
//! A field that a CronJob would refuse is left as it is, since croner knows more: `L`, `W`, `#`, and 7 for Sunday.

use std::collections::BTreeSet;

struct Field {
    least: u32,
    most: u32,
    names: &'static str,
    /// For seconds, minutes and hours, a star or a step also decides what happens when clocks change.
    is_clock: bool,
}

const SIXTY: Field = Field { least: 0, most: 59, names: "", is_clock: true };
const FIELDS: [Field; 6] = [
    SIXTY,
    SIXTY,
    Field { most: 23, ..SIXTY },
    Field { least: 1, most: 31, names: "", is_clock: false },
    Field { least: 1, most: 12, names: "jan feb mar apr may jun jul aug sep oct nov dec", is_clock: false },
    Field { least: 0, most: 6, names: "sun mon tue wed thu fri sat", is_clock: false },
];

pub fn translate(line: &str) -> String {
    let texts = Vec::from_iter(line.split_whitespace());
    match texts[..] {
        ["@midnight"] => "@daily".to_owned(),
        [_, _, _, _, _] | [_, _, _, _, _, _] => {
            let fields = texts.iter().zip(&FIELDS[FIELDS.len() - texts.len()..]);
            Vec::from_iter(fields.map(|(text, field)| field.translate(text).unwrap_or_else(|| (*text).to_owned())))
                .join(" ")
        }
        _ => line.to_owned(),
    }
}

impl Field {
    fn value(&self, text: &str) -> Option<u32> {
        let named = self.names.split_whitespace().position(|name| name.eq_ignore_ascii_case(text));
        named
            .map(|at| self.least + at as u32)
            .or(text.parse().ok())
            .filter(|value| (self.least..=self.most).contains(value))
    }

    fn translate(&self, text: &str) -> Option<String> {
        let (mut values, mut is_any, mut has_step) = (BTreeSet::new(), false, false);
        for item in text.split(',').filter(|item| !item.is_empty()) {
            let (range, step) = item.split_once('/').map_or((item, None), |(range, step)| (range, Some(step)));
            let every = step.map_or(Some(1), |step| step.parse::<usize>().ok().filter(|step| *step > 0))?;
            let (first, last) = match range.split_once('-').map_or((range, None), |(first, last)| (first, Some(last))) {
                ("*" | "?", _) => {
                    is_any |= every == 1;
                    (self.least, self.most)
                }
                (first, Some(last)) => (self.value(first)?, self.value(last)?),
                (first, None) => (self.value(first)?, if step.is_some() { self.most } else { self.value(first)? }),
            };
            if first > last {
                return None;
            }
            has_step |= step.is_some();
            values.extend((first..=last).step_by(every));
        }
        let first = *values.first()?;
        let listed = Vec::from_iter(values.iter().map(u32::to_string)).join(",");
        Some(match is_any {
            true => "*".to_owned(),
            false if has_step && self.is_clock => format!("{first}-{first}/1,{listed}"),
            false => listed,
        })
    }
}
