//! The gate, on a given clock.

use std::time::Duration;

use super::*;
use crate::clock::{Micros, SECOND};

const NOON: Micros = 1_800_000_000 * SECOND;
const HOUR: Micros = 3600 * SECOND;
const PLAIN: Pace =
    Pace { max_in_flight: 8, interval: None, timeout: Duration::from_secs(10), ordered: true, breaker: None };

fn after(seconds: u64) -> Signal {
    Signal::Throttled(Some(Duration::from_secs(seconds)))
}

fn at_rate(per_second: u32) -> Pace {
    Pace { interval: Some(Duration::from_secs(1) / per_second), ..PLAIN }
}

/// Starts all that it may, at each of these wall times. Returns how many that is.
fn send(gate: &mut Gate, pace: &Pace, times: impl IntoIterator<Item = Micros>) -> usize {
    let mut sent = 0;
    for wall in times {
        gate.follow_clock(wall);
        let requests = gate.ask(pace, Open::default(), 1, gate.time(wall)).requests;
        gate.start(pace, requests, gate.time(wall));
        gate.mark_time(wall);
        sent += requests;
    }
    sent
}

fn ten_seconds(from: Micros) -> impl Iterator<Item = Micros> {
    (from..from + 10 * SECOND).step_by(3000)
}

#[test]
fn a_rate_holds_however_often_it_is_asked_and_saves_nothing_up() {
    assert_eq!(send(&mut Gate::default(), &at_rate(5), ten_seconds(NOON)), 51);
    assert_eq!(send(&mut Gate::default(), &at_rate(1000), ten_seconds(NOON)), 10_010);
    assert_eq!(send(&mut Gate::default(), &at_rate(5), [NOON, NOON + HOUR, NOON + HOUR]), 2);
}

#[test]
fn a_pause_ends_at_its_time_and_is_not_shortened() {
    let mut gate = Gate::default();
    gate.hear(after(30), None, NOON);
    gate.hear(after(1), None, NOON);
    let end = NOON + 30 * SECOND;
    assert_eq!(gate.ask(&PLAIN, Open::default(), 1, end - 1), Allowance { requests: 0, grows_at: end });
    assert_eq!(gate.ask_for_test(&PLAIN, Open::default(), end - 1).requests, 8);
    assert_eq!(gate.holds(end - 1).paused_until, Some(end));
    assert_eq!((gate.ask(&PLAIN, Open::default(), 1, end).requests, gate.holds(end).paused_until), (1, None));
}

#[test]
fn a_clock_that_is_set_back_holds_up_neither_a_rate_nor_a_pause() {
    let mut gate = Gate::default();
    send(&mut gate, &at_rate(5), ten_seconds(NOON));
    assert_eq!(send(&mut gate, &at_rate(5), ten_seconds(NOON - HOUR)), 50);

    let wall = NOON - HOUR + 10 * SECOND;
    gate.hear(after(30), None, gate.time(wall));
    gate.mark_time(wall);
    gate.follow_clock(wall - HOUR);
    let allowance = gate.ask(&PLAIN, Open::default(), 1, gate.time(wall - HOUR));
    assert_eq!(gate.wall_time(allowance.grows_at), wall - HOUR + 30 * SECOND);
}

#[test]
fn a_replica_that_finds_no_place_is_left_some() {
    let mut gate = Gate::default();
    assert_eq!(gate.ask(&PLAIN, Open { in_all: 8, own: 0 }, 2, NOON).requests, 0);
    assert_eq!(gate.ask(&PLAIN, Open { in_all: 5, own: 5 }, 1, NOON).requests, 1);
    assert_eq!(gate.ask(&PLAIN, Open { in_all: 6, own: 0 }, 2, NOON).requests, 2);
    assert_eq!(gate.ask(&PLAIN, Open { in_all: 5, own: 3 }, 1, NOON).requests, 3);
}

/// Sends until `events` have succeeded, each answer taking 10 ms. Returns each round's time and number of requests.
fn drain(pace: &Pace, mut events: usize, mut answer: impl FnMut(Micros) -> Signal) -> Vec<(Micros, usize)> {
    let (mut gate, mut now, mut rounds) = (Gate::default(), NOON, Vec::new());
    while events > 0 {
        gate.follow_settings(pace, now);
        let allowance = gate.ask(pace, Open::default(), 1, now);
        let requests = allowance.requests.min(events);
        if requests == 0 {
            now = allowance.grows_at;
            continue;
        }
        gate.start(pace, requests, now);
        rounds.push((now - NOON, requests));
        for _ in 0..requests {
            let signal = answer(now - NOON);
            events -= usize::from(signal == Signal::Success);
            gate.hear(signal, pace.breaker, now + 10_000);
        }
        now += 10_000;
    }
    rounds
}

#[test]
fn a_receiver_that_takes_a_few_each_second_is_drained_at_its_rate_with_few_wasted_requests() {
    let breaker = Some(Breaker { failures: 20, max_wait: Duration::from_secs(60) });
    for (quota, refusal, breaker) in
        [(1, after(1), None), (1, Signal::Throttled(None), breaker), (3, after(1), None), (200, after(1), None)]
    {
        let (mut window, mut taken) = (0, 0);
        let rounds = drain(&Pace { max_in_flight: 32, breaker, ..PLAIN }, 40 * quota, |now| {
            if now >= window + SECOND {
                (window, taken) = (now, 0);
            }
            taken += 1;
            if taken <= quota { Signal::Success } else { refusal }
        });
        let (requests, took) = (rounds.iter().map(|round| round.1).sum::<usize>(), rounds.last().unwrap().0);
        assert!(requests < 40 * quota * 5 / 4 + 32 && took < 47 * SECOND, "{quota}: {requests} requests in {took}");
    }
}

#[test]
fn pauses_grow_with_no_retry_after_and_sending_then_widens() {
    let rounds = drain(&PLAIN, 100, |now| if now < 200 * SECOND { Signal::Throttled(None) } else { Signal::Success });
    let gaps = Vec::from_iter(rounds.windows(2).map(|pair| (pair[1].0 - pair[0].0) / SECOND));
    assert_eq!(gaps[..10], [1, 2, 4, 8, 16, 32, 60, 60, 60, 0]);
    assert_eq!(Vec::from_iter(rounds[8..17].iter().map(|round| round.1)), [1, 1, 1, 2, 3, 4, 6, 8, 8]);
}

#[test]
fn an_open_circuit_is_probed_at_growing_gaps_until_a_success() {
    let pace = Pace { breaker: Some(Breaker { failures: 16, max_wait: Duration::from_secs(10) }), ..PLAIN };
    let rounds = drain(&pace, 9, |now| if now < 30 * SECOND { Signal::Failure } else { Signal::Success });
    let rounds = Vec::from_iter(rounds.into_iter().map(|(at, requests)| (at / SECOND, requests)));
    assert_eq!(rounds, [(0, 8), (0, 8), (1, 1), (3, 1), (7, 1), (15, 1), (25, 1), (35, 1), (35, 8)]);
    assert_eq!(drain(&PLAIN, 8, |now| if now < SECOND { Signal::Failure } else { Signal::Success }).len(), 101);
}

#[test]
fn skipping_time_leaves_a_rate_and_a_pause_as_they_were() {
    let (mut gate, pace) = (Gate::default(), at_rate(1));
    gate.start(&pace, 1, NOON);
    let next = gate.next_start(&pace);
    gate.hear(after(30), None, NOON);
    assert_eq!(gate.skip_to(NOON + HOUR, NOON), HOUR);
    gate.follow_clock(NOON);
    assert_eq!((gate.time(NOON), gate.wall_time(gate.next_start(&pace))), (NOON + HOUR, next));
    assert_eq!(gate.holds(NOON).paused_until, Some(NOON + 30 * SECOND));
}
