//! CEL filters.

use hookyard::event::Event;
use hookyard::filter::{Filter, Variables};

use crate::support::*;

pub fn evaluate(filter: &str, type_: &str, data: &str) -> Result<bool, String> {
    let event = Event {
        extensions: [("tenant".into(), "x".into())].into(),
        ..Event::new("1".into(), type_.into(), "src".into(), data.to_owned())
    };
    Filter::compile(filter)?.matches(&Variables::new(&event))
}

#[test]
fn what_people_write_is_true() {
    let data = r#"{"n": 100, "f": 1.5, "one": 1.0, "max": 18446744073709551615, "s": " Wee-kly é", "l": [1, 2.5, 3], "m": {"a-b": null}, "t": "2027-03-01T09:00:00Z"}"#;
    let filters = [
        "data.n + 1 > 100 && data.n - 1 == 99 && data.n % 7 == 2 && data.n / 8 == 12",
        "data.f + 1 == 2.5 && 2 * data.f == 3 && data.n / 8.0 == 12.5 && data.n - 0.5 < 100",
        "data.one == 1 && data.f > 1 && data.n >= 99.5 && data.max > data.n && data.one in [1, 2] && -data.n < 0",
        "has(data.m) && !has(data.x) && data['m']['a-b'] == null && 'n' in data && data.?x.?y.orValue(4) == 4",
        r"data.s.matches('^\\s[A-Z]\\w+-') && matches(data.s, 'kly') && 'e-k'.matches(data.s.substring(3, 6))",
        "data.l.all(x, x > 0) && data.l.exists(x, x == 2.5) && data.l.exists_one(x, x > 2.7) && data.l.filter(x, x < 3).map(x, x * 2) == [2, 5]",
        "data.s.trim().lowerAscii().startsWith('wee') && data.s.endsWith('é') && data.s.contains('-') && size(data.l) == 3 && data.s.size() == 10",
        "data.s.split('-')[1] == 'kly é' && 'a,b,c'.split(',', 2) == ['a', 'b,c'] && 'aé'.split('') == ['a', 'é'] && ['a', 'b'].join('+') == 'a+b'",
        "'éaéa'.indexOf('a') == 1 && 'éaéa'.indexOf('a', 2) == 3 && 'éaéa'.lastIndexOf('é') == 2 && 'a'.indexOf('b') == -1 && 'aaa'.replace('a', 'b', 2) == 'bba'",
        "'a' + string(data.n) == 'a100' && [1] + [2] == [1, 2] && type(data.n) == int && (data.n > 1 ? true : data.x)",
        "timestamp(data.t) + duration('1h') > timestamp('2027-03-01T09:30:00Z') && timestamp(data.t).getHours() == 9",
        "event.type == 'a.b' && event.source == 'src' && event.tenant == 'x' && !has(event.subject) && object == null",
        "data.missing == 1 || true",
        "data.l.first() == 1 && 'a/b'.split('/').last() == 'b' && [].last() == null && [data].first().n == 100",
        r"'a-1 é'.matches(r'^[\w-]{1,63}\s\W$') && 'a b'.matches(r'a\b') && !'é'.matches(r'\w') && 'a\\w'.matches(r'a\\w')",
        "[{'n': 1}].all(data, data.n == 1) && data.n == data['n']",
    ];
    for filter in filters {
        assert_eq!(evaluate(filter, "a.b", data), Ok(true), "{filter}");
        assert_eq!(evaluate(&format!("!({filter})"), "a.b", data), Ok(false), "{filter}");
    }
    let update =
        r#"{"operation": "Update", "object": {"spec": {"replicas": 2}}, "oldObject": {"spec": {"replicas": 1}}}"#;
    assert_eq!(
        evaluate(
            "operation == 'Update' && oldObject.spec.replicas != object.spec.replicas",
            "k8s.apps.deployment.updated",
            update
        ),
        Ok(true)
    );
}

#[test]
fn mistakes_are_found_before_any_event() {
    let cases = [
        ("true &&\n  objekt.a".to_owned(), "line 2, column 3: unknown variable \"objekt\"; did you mean \"object\"?"),
        ("data.s.startswith('a')".to_owned(), "did you mean \"startsWith\""),
        ("startsWith(data.s, 'a')".to_owned(), "is a method"),
        ("[1].all(x, true) && x > 1".to_owned(), "unknown variable \"x\""),
        ("data.s.matches('(')".to_owned(), "bad pattern"),
        (String::from_iter((0..33).map(|n| format!("data.s.matches('{n}') || "))) + "true", "more than 32 patterns"),
        (r"data.s.matches('(\\pL{999}){999}')".to_owned(), "size limit"),
        ("duration('3months') > duration('1s')".to_owned(), "line 1, column 1: a duration is"),
        ("data.l.exists(x > 1)".to_owned(), "exists is a macro: write list.exists(item, condition)"),
        ("data.a ==".to_owned(), "line 1"),
        ("1 + ".repeat(1400) + "1", "over 4096 characters"),
        ("1+".repeat(2000) + "1", ""),
        ("[".repeat(2000) + "true" + &"]".repeat(2000), ""),
        ("!".repeat(4000) + "x", ""),
        ("data".to_owned() + &".a".repeat(2000), ""),
    ];
    for (filter, cause) in cases {
        assert_has(Filter::compile(&filter).unwrap_err(), cause);
    }
}

#[test]
fn costly_filters_stop_and_errors_quote_no_value() {
    let data = json!({"l": Vec::from_iter(0..200), "s": "ab".repeat(200_000), "private": "MARKER"}).to_string();
    let costly = [
        "data.l.all(a, data.l.all(b, data.l.all(c, true))) || true".to_owned(),
        format!("'a'{}.size() > 0", ".replace('', 'aaaaaaaaaa')".repeat(20)),
        "data.l.map(a, data.s).size() > 0".to_owned(),
        "lists.range(9223372036854775807).size() > 0".to_owned(),
        "data.l.all(i, a, data.l.all(j, b, data.l.all(k, c, true)))".to_owned(),
        "data.l.transformMap(i, a, data.s).size() > 0".to_owned(),
        "data.l.all(a, data.?s.optMap(s, s + s).hasValue())".to_owned(),
        "data.s.findAll('.*[^ab]|.').size() > 0".to_owned(),
        "lists.range(9000).map(n, quantity(string(n))).distinct().size() > 0".to_owned(),
        "data.l.all(a, sets.contains(lists.range(9000), [a]))".to_owned(),
        format!("['a']{}.size() > 0", ".map(a, '%s%s%s%s'.format([a, a, a, a]))".repeat(20)),
        "data.l.all(a, data == data)".to_owned(),
        "data.l.map(a, 'a').join(data.s) == ''".to_owned(),
        "data.s.matches('(a|b)*a(a|b){300}c')".to_owned(),
        "data.l.all(a, 'x'.matches(string(a) + '|x'))".to_owned(),
        format!("[data.l]{}.size() > 0", ".map(a, [a, a, a, a])".repeat(20)),
    ];
    for filter in costly {
        assert_has(evaluate(&filter, "a", &data).unwrap_err(), "more than 500000 steps");
    }
    for filter in [
        "data.private > 1",
        "int(data.private) == 1",
        "data.private - 1 == 1",
        "quantity(data.private).isInteger() || ip(data.private).isLoopback()",
        "duration(data.private).getHours() == timestamp(0).getHours(data.private)",
        "'a'.matches(data.private + '(') || url(data.private).getHost() == ''",
        "data.private",
        "data.l[data.private] == 1",
        "data.l[999] == 1 / 0",
    ] {
        assert!(!evaluate(filter, "a", &data).unwrap_err().contains("MARKER"), "{filter}");
    }
    let deepest = "1 + ".repeat(60) + "1 == 61";
    let on_a_workers_stack = std::thread::Builder::new().stack_size(hookyard::stack::EVALUATION);
    assert_eq!(on_a_workers_stack.spawn(move || evaluate(&deepest, "a", "1")).unwrap().join().unwrap(), Ok(true));
}
