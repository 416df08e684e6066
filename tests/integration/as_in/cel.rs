//! CEL, beside a ValidatingAdmissionPolicy. Each case is a message of the policy, and an object asks for one.

use hookyard::event::Event;
use hookyard::filter::{Filter, Variables};

use super::{CEL, Grammar, Verdict, assert_agree, assert_differ};
use crate::support::cluster::{any_kind, path};
use crate::support::*;

const ADMISSION: &str = "admissionregistration.k8s.io/v1";
const CASES_IN_A_POLICY: usize = 60;

pub fn data() -> Value {
    json!({
        "user": null, "s": "Wee-kly é", "n": 7, "f": 2.5, "yes": true, "ints": [3, 1, 2, 3], "words": ["b", "a", ""], "none": [],
        "m": {"a-b": 1, "in": 2, "deep": {"x": "y", "nil": null}}, "pods": [{"name": "b", "n": 2}, {"name": "a", "n": 1, "gone": true}],
    })
}

/// Inside a list, a value is written so that its type shows.
fn shown(case: &str) -> String {
    format!("'%s'.format([[dyn({case})]])")
}

fn ours(cases: &[String]) -> Vec<Verdict> {
    let event = Event::new("1".into(), "t".into(), "s".into(), data().to_string());
    let evaluate = |case: &String| Filter::compile(&shown(case)).ok()?.key(&Variables::new(&event)).ok()?;
    cases.iter().map(evaluate).collect()
}

async fn theirs(cases: &[String]) -> Vec<Verdict> {
    let (kube, name) = (Cluster::shared().await.admin(), unique("cel-"));
    let group = format!("{name}.example.com");
    kube.apply(&any_kind(&group, "v1", "Case")).await;
    let chunks = cases.chunks(CASES_IN_A_POLICY).enumerate();
    each(chunks, async |(n, cases)| ask(&kube, &group, &format!("{name}-{n}"), cases).await).await.concat()
}

async fn ask(kube: &Kube, group: &str, name: &str, cases: &[String]) -> Vec<Verdict> {
    let validation = |(at, case): (usize, &str)| {
        let message = format!("object.case == {at} ? 'value ' + {} : ''", shown(case).replace("data", "object.data"));
        json!({"expression": format!("object.case != {at}"), "messageExpression": message, "message": "no value"})
    };
    let rule = json!({"apiGroups": [group], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["cases"]});
    let mut policy = json!({"apiVersion": ADMISSION, "kind": "ValidatingAdmissionPolicy", "metadata": {"name": name}, "spec": {
        "matchConstraints": {"resourceRules": [rule], "objectSelector": {"matchLabels": {"policy": name}}},
        "validations": Vec::from_iter(cases.iter().map(String::as_str).enumerate().map(validation)),
    }});
    if let Err(refusal) = kube.try_apply(&policy, "&dryRun=All").await {
        for at in (0..cases.len()).filter(|at| refusal.contains(&format!("spec.validations[{at}].messageExpression"))) {
            policy["spec"]["validations"][at]["messageExpression"].take();
        }
    }
    kube.apply(&policy).await;
    let spec = json!({"policyName": name, "validationActions": ["Deny"]});
    kube.apply(&json!({"apiVersion": ADMISSION, "kind": "ValidatingAdmissionPolicyBinding", "metadata": {"name": name}, "spec": spec})).await;

    let version = format!("{group}/v1");
    let answer = async |at: usize| {
        let metadata = json!({"name": "case", "labels": {"policy": name}});
        let object = json!({"apiVersion": version, "kind": "Case", "metadata": metadata, "case": at, "data": data()});
        let refusal = kube.post(&format!("{}?dryRun=All", path(&version, "Case", "default")), &object).await.err()?;
        Some(refusal.split_once("denied request: ")?.1.to_owned())
    };
    until!(answer(0).await.is_some());
    let mut verdicts = Vec::new();
    for at in 0..cases.len() {
        verdicts.push(answer(at).await.unwrap().strip_prefix("value ").map(str::to_owned));
    }
    for kind in ["ValidatingAdmissionPolicyBinding", "ValidatingAdmissionPolicy"] {
        kube.delete(&format!("{}/{name}", path(ADMISSION, kind, ""))).await;
    }
    verdicts
}

#[tokio::test]
async fn cel_answers_as_the_api_server_does() {
    let (cases, different) = (Grammar::new(CEL).cases(8), Grammar::new(CEL).different());
    assert_agree(&cases, &theirs(&cases).await, &ours(&cases));
    assert_differ(&different, &theirs(&different).await, &ours(&different));
}

#[test]
fn every_function_of_cel_has_a_case() {
    let grammar = Grammar::new(CEL);
    let cases = [grammar.cases(100), grammar.different()].concat().concat();
    let missing = Vec::from_iter(hookyard::filter::names().filter(|name| !cases.contains(&format!("{name}("))));
    assert_eq!(missing, [""; 0]);
}
