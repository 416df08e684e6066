//! One test program, so that its tests share one control plane and one PostgreSQL.

#[path = "../support/mod.rs"]
mod support;

mod abuse;
mod addresses;
mod api_server;
mod attempt_log;
mod certificates;
mod chart;
mod circuit_breaker;
mod commands;
mod controller;
mod damage;
mod dead_letters;
mod deletion;
mod delivery;
mod durability;
mod examples;
mod faults;
mod filters;
mod fuzz;
mod intake;
mod isolation;
mod kinds;
mod memory;
mod metrics;
mod oauth2;
mod offline;
mod pod;
mod postgres;
mod postgres_servers;
mod proxies;
mod replicas;
mod responses;
mod restores;
mod schedules;
mod sharing;
mod space;
mod store_contract;
mod templates;
mod throttling;
mod transport;
mod unserved_kinds;
mod upgrade;
mod watch_rights;
mod watched;
