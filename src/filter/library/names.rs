//! Kubernetes' named formats.

use std::sync::LazyLock;

use cel::Value::String as Text;
use regex::RegexSet;

use super::value::{Fault, Function, Outcome, inside, only_text, opaque, optional, wrapped};
use crate::go::names::{self, Rule, as_prefix};
use crate::go::url::Url;

opaque!(Format(usize) as "kubernetes.NamedFormat");

macro_rules! formats {
    ($($name:literal => $rule:expr,)*) => {
        const FORMATS: &[(&str, Rule)] = &[$(($name, $rule)),*];

        pub const ALL: &[Function] = &[
            $((concat!("format.", $name), |args| if args.is_empty() { named($name) } else { Err(Fault::Types) }),)*
            ("format.named", |args| optional(named(only_text(args)?).ok())),
            (".validate", |args| match args {
                [format, Text(text)] => optional(FORMATS[inside::<Format>(format)?.0].1(text).err().map(|rule| vec![rule].into())),
                _ => Err(Fault::Types),
            }),
        ];
    };
}

formats! {
    "dns1123Label" => names::dns_label,
    "dns1123Subdomain" => names::dns_subdomain,
    "dns1035Label" => names::dns_1035_label,
    "dns1123LabelPrefix" => |text| as_prefix(names::dns_label, text),
    "dns1123SubdomainPrefix" => |text| as_prefix(names::dns_subdomain, text),
    "dns1035LabelPrefix" => |text| as_prefix(names::dns_1035_label, text),
    "qualifiedName" => names::qualified_name,
    "labelValue" => names::label_value,
    "uri" => |text| Url::is_request(text).then_some(()).ok_or("invalid URI"),
    "uuid" => |text| has_shape(text, Shape::Uuid).then_some(()).ok_or("does not match the UUID format"),
    "byte" => |text| has_shape(text, Shape::Base64).then_some(()).ok_or("invalid base64"),
    "date" => |text| is_date(text).then_some(()).ok_or("invalid date"),
    "datetime" => |text| {
        let is_right = text.split_once(['T', 't']).is_some_and(|(date, time)| is_date(date) && has_shape(time, Shape::Time));
        is_right.then_some(()).ok_or("invalid datetime")
    },
}

fn named(name: &str) -> Outcome {
    wrapped(Format(FORMATS.iter().position(|(own, _)| *own == name).ok_or(Fault::Types)?))
}

enum Shape {
    Uuid,
    Base64,
    Date,
    Time,
}

fn has_shape(text: &str, shape: Shape) -> bool {
    static SHAPES: LazyLock<RegexSet> = LazyLock::new(|| {
        let shapes = [
            "^[[:xdigit:]]{8}(-?[[:xdigit:]]{4}){3}-?[[:xdigit:]]{12}$",
            "^([[:alnum:]+/]{4})*[[:alnum:]+/]{2}(==|[[:alnum:]+/][[:alnum:]+/=])$",
            "^[0-9]{4}-[0-9]{2}-[0-9]{2}$",
            "^([01][0-9]|2[0-3])(:[0-5][0-9]){2}(.[0-9]+)?([Zz]|[+-][0-9]{2}:[0-9]{2})$",
        ];
        RegexSet::new(shapes).expect("the patterns are valid")
    });
    SHAPES.matches(text).matched(shape as usize)
}

fn is_date(text: &str) -> bool {
    has_shape(text, Shape::Date) && text.parse::<jiff::civil::Date>().is_ok()
}
