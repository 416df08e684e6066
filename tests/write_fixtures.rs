//! `make fixtures`: writes tests/fixtures anew, with the release that had each store format.

mod support;

use support::format_1::write as format_1;
use support::on_both_stores;

on_both_stores!(format_1);
