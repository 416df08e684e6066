//! The same seeded cases, put to Hookyard and to the real thing. `SEED` gives others, and `CASES` more of each kind.

pub mod cel;
mod cron;
mod grammar;
pub mod helm;
mod yaml;

pub use grammar::Grammar;

pub const CEL: &str = include_str!("cel.txt");
pub const HELM: &str = include_str!("helm.txt");
pub const YAML: &str = include_str!("yaml.txt");

/// A value, or `None` for any refusal or error.
type Verdict = Option<String>;

/// Fails with every case on which the two disagree.
#[track_caller]
fn assert_agree(cases: &[String], theirs: &[Verdict], ours: &[Verdict]) {
    assert_eq!([theirs.len(), ours.len()], [cases.len(); 2]);
    let differences = (0..cases.len())
        .filter(|at| theirs[*at] != ours[*at])
        .map(|at| format!("{}\n    theirs {:?}\n    ours   {:?}\n", cases[at], theirs[at], ours[at]));
    let differences = Vec::from_iter(differences);
    assert!(differences.is_empty(), "{} of {} differ:\n{}", differences.len(), cases.len(), differences.concat());
    let answered = theirs.iter().flatten().count();
    assert!(answered > cases.len() / 4 && answered < cases.len(), "{answered} of {} have a value", cases.len());
}

/// For the differences that the docs list. One that has gone should leave the docs too.
#[track_caller]
fn assert_differ(cases: &[String], theirs: &[Verdict], ours: &[Verdict]) {
    for (at, case) in cases.iter().enumerate() {
        assert_ne!(theirs[at], ours[at], "{case}");
    }
}
