//! A short run of the fault trial that `make soak` runs at length.

use crate::support::faults::{Trial, judge};
use crate::support::ledger::{Alert, Ledger};
use crate::support::*;

on_both_stores!(no_fault_loses_an_acknowledged_event);

async fn no_fault_loses_an_acknowledged_event(store: StoreKind) {
    let mut trial = Trial::start(store).await;
    trial.round(true).await;
    judge(&trial.finish().await);
}

#[test]
fn the_ledger_reports_each_kind_of_broken_promise() {
    let ledger = Ledger {
        acknowledged: [(0, 1), (0, 2), (0, 3), (1, 1)].into(),
        arrivals: [((0, 2), "b"), ((0, 1), "a"), ((1, 1), "c"), ((1, 1), "d")]
            .map(|(key, id)| (key, id.to_owned()))
            .into(),
        delivered: [(0, 1), (0, 2)].into(),
        dead: [((1, 1), ["x".to_owned(), "y".to_owned()].into())].into(),
        alerts: [(
            "c".to_owned(),
            Alert { broken: false, messages: vec![(true, "e".to_owned()), (true, "f".to_owned())] },
        )]
        .into(),
    };
    let expected = [
        "(0, 3) was acknowledged, and neither delivered nor a FailedDelivery",
        "(1, 1) has 2 FailedDeliveries",
        "(0, 1) arrived after number 2",
        "(1, 1) came with two delivery ids",
        "Firing and Resolved of c do not alternate",
        "the last message of c is not its state",
    ];
    assert_eq!(ledger.audit(), expected);
}
