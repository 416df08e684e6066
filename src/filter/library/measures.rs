//! Quantities and semantic versions.

use std::cmp::Ordering;

use cel::Value::{self, Bool, Int, String as Text};

use super::value::{Fault, Function, Outcome, inside, only, only_text, opaque, wrapped};
use crate::filter::meter::pay;
use crate::go::quantity;

opaque!(Quantity(quantity::Quantity) as "kubernetes.Quantity");
opaque!(Version(semver::Version) as "kubernetes.Semver");

pub const ALL: &[Function] = &[
    ("quantity", |args| {
        wrapped(Quantity(
            quantity::Quantity::parse(only_text(args)?).ok_or(Fault::Bad("it is no quantity such as 1.5Gi"))?,
        ))
    }),
    ("isQuantity", |args| Ok(quantity::Quantity::parse(only_text(args)?).is_some().into())),
    ("sign", sign),
    (".sign", sign),
    (".isInteger", |args| Ok(amount(only(args)?)?.as_integer().is_some().into())),
    (".asInteger", |args| amount(only(args)?)?.as_integer().map(Int).ok_or(Fault::Bad("the quantity is no integer"))),
    (".asApproximateFloat", |args| Ok(amount(only(args)?)?.as_float().into())),
    (".add", |args| add(args, |more| more)),
    (".sub", |args| add(args, quantity::Quantity::negated)),
    ("semver", |args| wrapped(Version(version(args)?.ok_or(Fault::Bad("it is no version such as 1.2.3"))?))),
    ("isSemver", |args| Ok(version(args)?.is_some().into())),
    (".major", |args| Ok(Int(inside::<Version>(only(args)?)?.0.major as i64))),
    (".minor", |args| Ok(Int(inside::<Version>(only(args)?)?.0.minor as i64))),
    (".patch", |args| Ok(Int(inside::<Version>(only(args)?)?.0.patch as i64))),
    (".compareTo", |args| Ok(Int(compare(args)? as i64))),
    (".isGreaterThan", |args| Ok(compare(args)?.is_gt().into())),
    (".isLessThan", |args| Ok(compare(args)?.is_lt().into())),
];

/// A longer one would be work that nobody pays for at each comparison.
const MAX_VERSION_BYTES: usize = 1024;

fn amount(value: &Value) -> Result<quantity::Quantity, Fault> {
    inside::<Quantity>(value).map(|quantity| quantity.0)
}

fn sign(args: &[Value]) -> Outcome {
    Ok(Int(amount(only(args)?)?.nanos.signum() as i64))
}

fn add(args: &[Value], signed: fn(quantity::Quantity) -> quantity::Quantity) -> Outcome {
    let (own, more) = match args {
        [own, Int(number)] => (amount(own)?, (*number).into()),
        [own, other] => (amount(own)?, amount(other)?),
        _ => return Err(Fault::Types),
    };
    wrapped(Quantity(own.checked_add(signed(more)).ok_or(Fault::Bad("the quantity is too large"))?))
}

fn compare(args: &[Value]) -> Result<Ordering, Fault> {
    let [one, other] = args else { return Err(Fault::Types) };
    match inside::<Version>(one) {
        Ok(Version(one)) => {
            pay(one.pre.len() / 32)?;
            Ok(one.cmp(&inside::<Version>(other)?.0))
        }
        Err(_) => Ok(amount(one)?.nanos.cmp(&amount(other)?.nanos)),
    }
}

/// It has no build, as that plays no part in comparing.
fn version(args: &[Value]) -> Result<Option<semver::Version>, Fault> {
    let text = match args {
        [Text(text)] | [Text(text), Bool(false)] => text.to_string(),
        [Text(text), Bool(true)] => completed(text),
        _ => return Err(Fault::Types),
    };
    let parsed = semver::Version::parse(&text).ok().filter(|_| text.len() <= MAX_VERSION_BYTES);
    Ok(parsed.map(|version| semver::Version { build: semver::BuildMetadata::EMPTY, ..version }))
}

/// `v01.2` is `1.2.0`. A short one with a suffix stays short, and so is refused.
fn completed(text: &str) -> String {
    let without_zeros = |part: &str| {
        let zeros = part.as_bytes().windows(2).take_while(|pair| pair[0] == b'0' && pair[1].is_ascii_digit()).count();
        let is_bare = part.len() > 1 && !part.starts_with(|first: char| first.is_ascii_digit());
        format!("{}{}", if is_bare { "0" } else { "" }, &part[zeros..])
    };
    let mut parts = Vec::from_iter(text.strip_prefix('v').unwrap_or(text).splitn(3, '.').map(without_zeros));
    if !text.contains(['+', '-']) {
        parts.resize(3, "0".to_owned());
    }
    parts.join(".")
}
